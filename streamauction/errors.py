"""The exceptions that carry a message meant for a person."""


class StreamAuctionError(Exception):
    """A failure whose message names its cause. The command line prints it with no traceback."""


class RefusedError(StreamAuctionError):
    """A message was answered with an error. Nothing changed, and no bid was used up."""

    def __init__(
        self,
        code: str,
        message: str,
        campaign: str | None = None,
        user: str | None = None,
        offer: str | None = None,
    ) -> None:
        super().__init__(code, message, campaign, user)
        self.code = code
        self.message = message
        self.campaign = campaign
        self.user = user
        self.offer = offer

    def __str__(self) -> str:
        return self.message

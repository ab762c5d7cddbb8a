"""A run as a SEPA credit transfer, pain.001.001.09."""

import re
import sqlite3
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from hashlib import sha256
from typing import BinaryIO

from streamauction.errors import StreamAuctionError
from streamauction.paying.payout.accounts import Address, UnpayableError, check_account
from streamauction.paying.payout.runs import BankAccount

_NAME_MAX, _REFERENCE_MAX = 70, 140
_UNKNOWN = "NOTPROVIDED"
# Every SEPA bank takes the other characters, and none of them needs escaping in XML.
_outside_the_set = re.compile(r"[^A-Za-z0-9/?:().,'+-]+")

_ADDRESS_TAGS = {"StrtNm": 70, "BldgNb": 16, "PstCd": 16, "TwnNm": 35, "Ctry": 2}
_PLACES = {
    "debtor_name": "<Dbtr><Nm>{}<",
    "debtor_iban": "<DbtrAcct><Id><IBAN>{}<",
    "debtor_bic": "<DbtrAgt><FinInstnId><BICFI>{}<",
    "execution_date": "<ReqdExctnDt><Dt>{}<",
    "reference": "<Ustrd>{}<",
}

_HEAD = """\
<?xml version="1.0" encoding="UTF-8"?>
<Document xmlns="urn:iso:std:iso:20022:tech:xsd:pain.001.001.09">
  <CstmrCdtTrfInitn>
    <GrpHdr>
      <MsgId>{id}</MsgId>
      <CreDtTm>{made:%Y-%m-%dT%H:%M:%S}Z</CreDtTm>
      <NbOfTxs>{count}</NbOfTxs>
      <CtrlSum>{total:f}</CtrlSum>
      <InitgPty><Nm>{name}</Nm></InitgPty>
    </GrpHdr>
    <PmtInf>
      <PmtInfId>{id}-1</PmtInfId>
      <PmtMtd>TRF</PmtMtd>
      <NbOfTxs>{count}</NbOfTxs>
      <CtrlSum>{total:f}</CtrlSum>
      <PmtTpInf><SvcLvl><Cd>SEPA</Cd></SvcLvl></PmtTpInf>
      <ReqdExctnDt><Dt>{day}</Dt></ReqdExctnDt>
      <Dbtr><Nm>{name}</Nm></Dbtr>
      <DbtrAcct><Id><IBAN>{iban}</IBAN></Id></DbtrAcct>
      <DbtrAgt><FinInstnId>{bank}</FinInstnId></DbtrAgt>
      <ChrgBr>SLEV</ChrgBr>
"""
_TRANSFER = """\
      <CdtTrfTxInf>
        <PmtId><EndToEndId>{id}</EndToEndId></PmtId>
        <Amt><InstdAmt Ccy="EUR">{amount}</InstdAmt></Amt>
        {bank}<Cdtr><Nm>{name}</Nm>{address}</Cdtr>
        <CdtrAcct><Id><IBAN>{iban}</IBAN></Id></CdtrAcct>
        <RmtInf><Ustrd>{reference}</Ustrd></RmtInf>
      </CdtTrfTxInf>
"""
_BANK = "<CdtrAgt><FinInstnId><BICFI>{}</BICFI></FinInstnId></CdtrAgt>\n        "
_TAIL = """\
    </PmtInf>
  </CstmrCdtTrfInitn>
</Document>
"""


@dataclass(frozen=True)
class Order:
    """What the bank is told, besides the payments."""

    debtor: BankAccount
    day: date | None
    reference: str | None

    def __post_init__(self) -> None:
        try:
            check_account(self.debtor, in_sepa=True)
        except UnpayableError as cause:
            raise StreamAuctionError(f"the debtor's account: {cause}") from None

    def write(
        self,
        database: sqlite3.Connection,
        run: int,
        made: datetime,
        address_of: Callable[[str], Address | None],
        out: BinaryIO,
    ) -> None:
        query = "SELECT id, amount, user, name, iban, bic FROM payments WHERE run = ? ORDER BY user"
        count, total, ids = 0, Decimal(0), sha256()
        for payment_id, amount, *_ in database.execute(query, [run]):
            count, total = count + 1, total + Decimal(amount)
            ids.update(payment_id.encode())
        name, iban, bic = self.debtor
        head = _HEAD.format(
            id=ids.hexdigest()[:32],
            made=made,
            count=count,
            total=total,
            day=self.day or made.date(),
            name=_text(name, _NAME_MAX),
            iban=iban,
            bank=f"<BICFI>{bic}</BICFI>" if bic else f"<Othr><Id>{_UNKNOWN}</Id></Othr>",
        )
        out.write(head.encode())
        reference = _text(self.reference or f"Sensing payout {run}", _REFERENCE_MAX)
        for payment_id, amount, user, name, iban, bic in database.execute(query, [run]):
            transfer = _TRANSFER.format(
                id=payment_id.replace("-", ""),  # The field holds 35 characters.
                amount=amount,
                bank=_BANK.format(bic) if bic else "",
                name=_text(name, _NAME_MAX),
                address=_postal(address_of(user)),
                iban=iban,
                reference=reference,
            )
            out.write(transfer.encode())
        out.write(_TAIL.encode())


def first_change(file_start: bytes, given: Mapping[str, object]) -> str | None:
    """The first of these parts of an order that a bank file has otherwise."""
    for part, value in given.items():
        text = _text(str(value), _REFERENCE_MAX if part == "reference" else _NAME_MAX)
        if value and not re.search(_PLACES[part].format(re.escape(text)).encode(), file_start):
            return part
    return None


def _postal(address: Address | None) -> str:
    if address is None:
        return ""
    parts = zip(_ADDRESS_TAGS.items(), (*address[:-1], address.country_code), strict=True)
    lines = (f"<{tag}>{_text(text, size)}</{tag}>" for (tag, size), text in parts if text)
    return f"<PstlAdr>{''.join(lines)}</PstlAdr>"


def _text(text: str, length_max: int) -> str:
    from anyascii import anyascii

    latin = anyascii(text[: 10 * length_max]).replace("&", "+")
    return _outside_the_set.sub(" ", latin).strip()[:length_max].rstrip() or _UNKNOWN

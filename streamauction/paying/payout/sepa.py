"""A run as a SEPA credit transfer, pain.001.001.09."""

import re
import sqlite3
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from hashlib import sha256
from typing import BinaryIO

from streamauction.errors import StreamAuctionError
from streamauction.paying.payout.payees import UnpayableError, check_account
from streamauction.paying.payout.runs import BankAccount

_NAME_MAX, _REFERENCE_MAX = 70, 140
_UNKNOWN = "NOTPROVIDED"
# Every SEPA bank takes the other characters, and none of them needs escaping in XML.
_outside_the_set = re.compile(r"[^A-Za-z0-9/?:().,'+-]+")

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
        {bank}<Cdtr><Nm>{name}</Nm></Cdtr>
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

    def write(self, database: sqlite3.Connection, run: int, made: datetime, out: BinaryIO) -> None:
        query = "SELECT id, amount, name, iban, bic FROM payments WHERE run = ? ORDER BY user"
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
        for payment_id, amount, name, iban, bic in database.execute(query, [run]):
            transfer = _TRANSFER.format(
                id=payment_id.replace("-", ""),  # The field holds 35 characters.
                amount=amount,
                bank=_BANK.format(bic) if bic else "",
                name=_text(name, _NAME_MAX),
                iban=iban,
                reference=reference,
            )
            out.write(transfer.encode())
        out.write(_TAIL.encode())


def _text(text: str, length_max: int) -> str:
    from anyascii import anyascii

    latin = anyascii(text[: 10 * length_max]).replace("&", "+")
    return _outside_the_set.sub(" ", latin).strip()[:length_max].rstrip() or _UNKNOWN

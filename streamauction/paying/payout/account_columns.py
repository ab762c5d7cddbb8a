"""How a table names and fills the columns of a bank account, for `payout` and `gateway invite`."""

import re
from collections.abc import Iterator, Sequence

from streamauction.files.table import title_words
from streamauction.paying.payout.accounts import compact, is_iban

NUMBER = "(id|code|no|nr|number|nummer)"
# In English, German, French, Spanish, Portuguese, Italian and Dutch, as `title_in` spells them.
ACCOUNT_TITLES = {
    "holder": "(bank)?(account)?holders?(name)?|(bank)?account(name|owners?(name)?)|"
    "(beneficiary|recipient)(name)?|pay(able)?to|namedeskontoinhabers|nomdutitulaire|"
    "n(ombre|ome)d(el|o)titular|naamrekeninghouder|"
    "nameon(the)?(bank)?account|nameof(the)?account(holder|owner)|"
    "kontoinhaber(in)?|(zahlungs)?empf(a|ae)nger|"
    "titulaire(ducompte)?|beneficiaire|titular(delacuenta|daconta)?|beneficiario|intestatario|"
    "rekeninghouder|tenaamstelling",
    "of the holder": ".*(holder|inhaber|titula|intestat|rekeninghouder|beneficia|recipient|"
    "empf(a|ae)nger|account.*(name|owner)|(name|owner).*account|kontohav|kontoeier|tilinomistaja|"
    "majitel|posiadacz).*",
    "name": "(full|payee|your|vorundnach)?name|nom(complet)?|nom(br)?e(completo)?|naam",
    "first name": "(first|given|fore)names?|first|vorname|prenom|voornaam",
    "last name": "(last|family|sur)name|last|nachname|familienname|nomdefamille|apellidos?|"
    "apelido|sobrenome|cognome|achternaam",
    "iban": f"(your|bank|code|codice)?iban{NUMBER}?",
    "account": f"(bank)?(account|konto|rekening){NUMBER}?|bankverbindung",
    "bic": "(bic|swift){1,2}(code)?",
    "street": "street(name|address)?|address|strasse|adresse|rue|calle|rua|via|straat",
    "building": f"(house|building|haus|huis){NUMBER}",
    "postcode": "(post|postal|zip)code|zip|plz|postleitzahl|codepostal|npa|codigopostal|cap",
    "town": "town|city|ort|wohnort|stadt|ville|localite|ciudad|cidade|citta|(woon)?plaats",
    "country": "country(code)?|land|pays|pais|paese",
}
# What a form gets when it asks for the account's holder, and that is the person who fills it in.
_is_no_name = re.compile(
    r"yes|no|ja|nein|oui|non|true|false|x|me|(my)?self|same( as .*)?|di?tt?o|idem|s\. ?o\.|\W+",
    re.I,
).fullmatch


def title_in(cell: str) -> str:
    return "".join(title_words(cell))


def holder_in(cell: str) -> str:
    return "" if _is_no_name(cell) else cell


def other_ibans(cells: Sequence[str], iban: str) -> Iterator[int]:
    """The places of a row's IBANs that are not the one which would be paid."""
    for place, cell in enumerate(cells if iban else ()):
        if cell[2:4].isdigit() and compact(cell) != iban and is_iban(compact(cell)):
            yield place

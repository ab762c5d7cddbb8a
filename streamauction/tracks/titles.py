"""What operators call their columns, in several languages."""

from functools import lru_cache

from streamauction.files.sheet import words_of


class Vocabulary:
    def __init__(self, words: str) -> None:
        self._words = frozenset(words_of(words))
        # These scripts put no spaces between words.
        self._unspaced = [word for word in self._words if word >= "\u3000"]

    def names(self, title: str) -> bool:
        """Whether one of the title's words is in it, as in gps_lat, TripID or tripid."""
        words = _words(title)
        return any(
            word in self._words or word.removesuffix("id").removeprefix("gps") in self._words
            for word in words
        ) or any(part in word for word in words for part in self._unspaced)

    def is_all_of(self, title: str) -> bool:
        """Whether the title says nothing else, a unit in brackets aside."""
        words = _words(title.split("(")[0].split("[")[0])
        return len(words) == 1 and self.names(words[0])

    def is_id_in(self, title: str) -> bool:
        """Such as trip or trip_id, but not trip_headsign, vehicle_type_id or a bare activity."""
        is_id = all(self.names(word) or CODE.names(word) for word in _words(title))
        return is_id and self.names(title) and _words(title) != ["activity"]


LATITUDE = Vocabulary(
    "lat latitude latitud latitudine lattitude breite breitengrad breedte breedtegraad breddgrad "
    "breddegrad szerokość šířka enlem leveysaste szélesség lintang πλάτος широта 纬度 緯度 위도"
)
LONGITUDE = Vocabulary(
    "lon lng long longitude longitud longitudine longtitude länge laenge längengrad laengengrad "
    "lengte lengtegraad längdgrad lengdegrad długość délka boylam pituusaste hosszúság bujur "
    "μήκος долгота довгота 经度 經度 経度 경도"
)
NORTHWARD = Vocabulary("y ycoord north northing")
EASTWARD = Vocabulary("x xcoord east easting")
GEOMETRY = Vocabulary(
    "geometry geom geometrie geometria wkt polyline polyline6 shape path route trace track line "
    "linestring coordinates coords coordenadas coordonnées koordinaten координаты location "
    "point position posición standort gps latlng latlon lnglat lonlat 坐标 座標 좌표"
)
_PEOPLE = (
    "user username who person participant individual volunteer driver rider cyclist courier payee "
    "athlete fahrer nutzer benutzer utilisateur conducteur usuario conductor motorista utente "
    "gebruiker пользователь водитель 用户 ユーザー 사용자"
)
_TRIPS = "trip journey flight fahrt viaje viagem viaggio trajet trajeto trayecto rit поездка рейс"
_PLATES = (
    "imei mmsi icao icao24 callsign tid plate kennzeichen matrícula placa immatriculation targa "
    "kenteken 车牌"
)
_VAGUE = "activity course run session tour shape trace"
PERSON = Vocabulary(_PEOPLE)
TRIP = Vocabulary(
    f"{_TRIPS} {_VAGUE} track trk traj trajectory ride spur recorrido percorso parcours corrida "
    "rota ruta trasa przejazd трек 轨迹 行程 軌跡 トラック 궤적 트랙"
)
OWNER = Vocabulary(
    f"{_PEOPLE} {_PLATES} vehicle veh device taxi cab car bus bike truck vessel ship aircraft "
    "phone unit tracker sensor agent entity bicycle scooter logger "
    "fahrzeug gerät véhicule appareil vehículo dispositivo "
    "veículo veicolo voertuig pojazd araç машина устройство 车辆 设备 車両 端末 차량"
)
_SURE = Vocabulary(f"{_PEOPLE} {_TRIPS} {_PLATES}")
_UNSURE = Vocabulary(f"{_VAGUE} sensor unit agent entity logger")
HEADING = Vocabulary("track trk course")
KIND = Vocabulary(
    "still stationary walk walking run running bike bicycle cycling car driving bus train tram "
    "gps network fused wifi true false"
)
"""Values that sort journeys or fixes, and name none."""
LABEL = Vocabulary(
    "id identifier label name nom nombre nome naam nazwa title имя название 编号 名称 이름"
)
CODE = Vocabulary("id identifier no nr num number code key uuid uid fid ref name local serial")
TIME = Vocabulary(
    "time times timestamp datetime date ts tst t utc epoch unix unixtime when recorded clock stamp "
    "seconds millis elapsed zeit uhrzeit zeitstempel zeitpunkt datum heure horodatage hora fecha "
    "data ora tempo tijd tid czas čas zaman tarih saat время дата 时间 日期 時間 時刻 日時 日付 "
    "시간 시각 날짜 fixtime servertime devicetime starttime endtime"
)
DATE = Vocabulary("date datum fecha data дата 日期 日付 날짜")
SEQUENCE = Vocabulary("seq sequence")
BID = Vocabulary(
    "bid bids ask gebot offre oferta offerta puja lance bod ставка 出价 报价 入札 입찰"
)
PRICE = Vocabulary("price cost preis kosten prix coût precio coste preço custo prezzo costo цена")
START = Vocabulary("start begin origin pickup from departure first orig")
END = Vocabulary(
    "end stop finish destination dest dropoff drop to arrival last server received updated "
    "uploaded created discovered device servertime devicetime endtime"
)
SIDE = Vocabulary("n s e w ns ew lat lon latitude longitude hemisphere hemi ref")
PROSE = Vocabulary("address adresse dirección endereço description desc comment note notes remarks")
RADIO = Vocabulary("sid nid lac mcc mnc cellid cdma rssi bssid beacon")
RECEPTION = Vocabulary(
    "accuracy acc precision hdop pdop satellites sats provider fix quality cell tower ssid"
)
"""These sort one receiver's fixes into groups that can look like several receivers."""
PART = Vocabulary(
    "leg step segment effort lap split section stage maneuver manoeuvre instruction intersection"
)
"""What a journey is made of."""


def is_known(title: str) -> bool:
    is_named = any(each.names(title) for each in (LATITUDE, LONGITUDE, TRIP, OWNER, TIME))
    return is_named or GEOMETRY.is_all_of(title) or LABEL.is_all_of(title)


def names_a_position(title: str) -> bool:
    return any(each.names(title) for each in (LATITUDE, NORTHWARD, GEOMETRY))


def is_beyond_doubt(title: str) -> bool:
    """A `track` may be a heading and a `device` a make, but a `track_id` is what it says."""
    is_an_id = len(_words(title)) > 1 or (len(title) > 2 and title.lower().endswith("id"))
    return _SURE.names(title) or (is_an_id and not _UNSURE.names(title))


@lru_cache(maxsize=4096)
def _words(title: str) -> list[str]:
    return words_of(title[:100])

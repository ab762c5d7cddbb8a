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
    "position posición standort gps latlng latlon lnglat lonlat 坐标 座標 좌표"
)
TRIP = Vocabulary(
    "track trk trip traj trajectory trajet trajeto trayecto trace ride journey tour activity run "
    "session shape fahrt spur viaje viagem viaggio recorrido percorso parcours course corrida "
    "rota ruta rit trasa przejazd трек поездка рейс 轨迹 "
    "行程 軌跡 トラック 궤적 트랙"
)
CARRIER = Vocabulary(
    "user vehicle veh device taxi cab car bus bike truck driver rider courier phone unit tracker "
    "sensor imei mmsi plate participant person individual agent payee fahrzeug fahrer gerät nutzer "
    "benutzer kennzeichen véhicule appareil utilisateur conducteur vehículo usuario dispositivo "
    "conductor veículo motorista veicolo utente voertuig gebruiker pojazd araç машина устройство "
    "matrícula placa immatriculation targa kenteken "
    "пользователь водитель 车辆 用户 设备 车牌 車両 端末 ユーザー 차량 사용자"
)
LABEL = Vocabulary(
    "id identifier name nom nombre nome naam nazwa title имя название 编号 名称 이름"
)
CODE = Vocabulary("id identifier no nr num number code key uuid ref name")
TIME = Vocabulary(
    "time times timestamp datetime date ts t utc epoch unix unixtime when recorded clock seconds "
    "elapsed zeit uhrzeit zeitstempel zeitpunkt datum heure horodatage hora fecha data ora tempo "
    "tijd tid czas čas zaman tarih saat время дата 时间 日期 時間 時刻 日時 日付 시간 시각 날짜"
)
SEQUENCE = Vocabulary("seq sequence")
BID = Vocabulary(
    "bid bids ask gebot offre oferta offerta puja lance bod ставка 出价 报价 入札 입찰"
)
PRICE = Vocabulary("price cost preis kosten prix coût precio coste preço custo prezzo costo цена")
START = Vocabulary("start begin origin pickup from departure first orig")
END = Vocabulary(
    "end stop finish destination dest dropoff drop to arrival last server received updated uploaded"
)


def is_known(title: str) -> bool:
    return any(each.names(title) for each in (LATITUDE, LONGITUDE, TRIP, CARRIER, TIME))


@lru_cache(maxsize=4096)
def _words(title: str) -> list[str]:
    return words_of(title[:100])

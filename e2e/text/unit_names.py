"""The spoken names of currencies, units and abbreviations. Slashes separate the inflections of a name."""

from functools import cache

# A name follows its number, unless {} shows the number's place. C is the word for Celsius.
_UNITS = {
    "en": "% percent/per cent; $ dollars/dollar; € euros/euro; £ pounds/pound; ¥ yen/yuan; ₹ rupees/rupee;"
    "¢ cents/cent; ₽ rubles/roubles; ₩ won; ° degrees/degree; C celsius/centigrade/c; F fahrenheit/f;"
    "km kilometers/kilometres/kilometer/kilometre; cm centimeters/centimetres/centimeter/centimetre;"
    "mm millimeters/millimetres/millimeter/millimetre; kg kilograms/kilogram/kilos/kilo;"
    "mg milligrams/milligram; ml milliliters/millilitres/milliliter/millilitre; mph miles per hour",
    "ar": "% بالمئة/في المئة/بالمائة/في المائة; $ دولار/دولارات/دولارا; € يورو; ° درجة/درجات; C مئوية",
    "az": "% faiz; $ dollar; € avro; ₼ manat; ° dərəcə",
    "bg": "% процента/процент; $ долара/долар; € евро; ° градуса/градус",
    "ca": "% per cent; $ dòlars/dòlar; € euros/euro; ° graus/grau",
    "cs": "% procent/procenta/procento; $ dolarů/dolary/dolar; € eur/eura/euro; ° stupňů/stupně/stupeň;"
    "C celsia",
    "da": "% procent; $ dollar/dollars; € euro; £ pund; ° grader/grad; C celsius",
    "de": "% prozent; $ dollar; € euro; £ pfund; ° grad; C celsius; km kilometer; cm zentimeter;"
    "kg kilogramm/kilo",
    "el": "% τοις εκατό; $ δολάρια/δολάριο; € ευρώ; ° βαθμοί/βαθμούς; C κελσίου",
    "es": "% por ciento; $ dólares/dólar/pesos/peso; € euros/euro; £ libras/libra; ° grados/grado;"
    "C celsius/centígrados; km kilómetros/kilómetro; cm centímetros/centímetro; kg kilogramos/kilos/kilo",
    "fa": "% درصد; $ دلار; € یورو; ° درجه",
    "fi": "% prosenttia/prosentti; $ dollaria/dollari; € euroa/euro; ° astetta/aste",
    "fr": "% pour cent; $ dollars/dollar; € euros/euro; £ livres/livre; ° degrés/degré; C celsius;"
    "km kilomètres/kilomètre; cm centimètres/centimètre; kg kilogrammes/kilos/kilo",
    "he": "% אחוז/אחוזים; $ דולר/דולרים; € אירו/יורו; ₪ שקלים/שקל; ° מעלות; C צלזיוס",
    "hi": "% प्रतिशत/फीसदी; $ डॉलर; € यूरो; ₹ रुपये/रुपए/रुपया; ° डिग्री; C सेल्सियस",
    "hu": "% százalék; $ dollár; € euró; ° fok",
    "id": "% persen; $ dolar; € euro; ° derajat; C celsius",
    "it": "% per cento; $ dollari/dollaro; € euro; £ sterline/sterlina; ° gradi/grado; C celsius/centigradi;"
    "km chilometri/chilometro; kg chilogrammi/chili/chilo",
    "ja": "% パーセント; $ ドル; € ユーロ; £ ポンド; ¥ 円; ° 度",
    "ko": "% 퍼센트/프로; $ 달러; € 유로; ₩ 원; ° 도",
    "nl": "% procent; $ dollar; € euro; £ pond; ° graden/graad; C celsius; km kilometer; kg kilogram/kilo",
    "no": "% prosent; $ dollar; € euro; £ pund; ° grader/grad; C celsius",
    "pl": "% procent; $ dolarów/dolary/dolar; € euro; ° stopni/stopnie/stopień; C celsjusza",
    "pt": "% por cento; $ dólares/dólar; € euros/euro; £ libras/libra; ° graus/grau; C celsius;"
    "km quilômetros/quilómetros; kg quilogramas/quilos/quilo",
    "ro": "% la sută; $ dolari/de dolari/dolar; € euro/de euro; ° grade/de grade/grad; C celsius",
    "ru": "% процентов/процента/процент; $ долларов/доллара/доллар; € евро; £ фунтов/фунта/фунт;"
    "₽ рублей/рубля/рубль; ° градусов/градуса/градус; C цельсия; км километров/километра/километр;"
    "кг килограммов/килограмма/килограмм",
    "sv": "% procent; $ dollar; € euro; £ pund; ° grader/grad; C celsius",
    "th": "% เปอร์เซ็นต์/ร้อยละ{}; $ ดอลลาร์; € ยูโร; ฿ บาท; ° องศา; C เซลเซียส",
    "tr": "% yüzde {}; $ dolar; € avro/euro; £ sterlin; ₺ lira; ° derece",
    "uk": "% відсотків/відсотки/відсоток; $ доларів/долари/долар; € євро; ₴ гривень/гривні/гривня;"
    "° градусів/градуси/градус; C цельсія",
    "vi": "% phần trăm; $ đô la; € euro; ₫ đồng; ° độ; C c",
    "zh": "% 百分之{}; $ 美元; € 欧元/歐元; £ 英镑/英鎊; ¥ 元; ° 度/摄氏度",
}
TITLES = {
    "en": {"Mr": "mister", "Mrs": "missus", "Ms": "miss", "Dr": "doctor/drive", "St": "saint/street"},
    "fr": {"Mme": "madame", "Mlle": "mademoiselle", "Dr": "docteur", "St": "saint"},
    "de": {"Dr": "doktor", "Nr": "nummer", "St": "sankt"},
    "es": {"Sr": "señor", "Sra": "señora", "Dr": "doctor"},
}
HOUR_NAMES = {"de": "uhr", "fr": "heures/heure", "nl": "uur", "es": "y", "it": "e", "pt": "e", "zh": "点"}
"""What may be said between the hours and the minutes."""


@cache
def unit_templates(language: str) -> dict[str, list[str]]:
    """Return the names of each symbol in lower case, with ``{}`` where the number stands."""
    entries = filter(None, _UNITS.get(language.partition("_")[0], "").split(";"))
    names = {symbol: forms.split("/") for symbol, forms in (entry.split(maxsplit=1) for entry in entries)}
    celsius, fahrenheit = names.pop("C", []), names.pop("F", [])
    if degrees := names.get("°"):
        names["°c"] = [f"{degree} {scale}" for degree in degrees for scale in celsius] or degrees
        names["°f"] = [f"{degree} {scale}" for degree in degrees for scale in fahrenheit]
    return {
        symbol: [name if "{}" in name else f"{{}} {name}" for name in forms]
        for symbol, forms in names.items()
    }

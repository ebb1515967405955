"""Groups from a spreadsheet's CSV, however it was saved."""

import csv
import io
import xml.etree.ElementTree as xml

import pytest
from command_line import Site, run

from rigs import harness

CLEAN = (harness.ROOT / "examples" / "groups.csv").read_text()
HEADER, _, BODY = CLEAN.partition("\n")


def separated_by(separator, **options):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, **options).writerows(csv.reader(io.StringIO(CLEAN)))
    return out.getvalue()


def documents(folder, sheet, *options, status=0):
    sheet = sheet.encode() if isinstance(sheet, str) else sheet
    return run(folder, "import", "-", "--dry-run", "--domain", "a.example", *options, stdin=sheet, status=status)


def test_every_column_reaches_the_document(tmp_path):
    sheet = (
        "group,member,name,priority,required,receive only,participant type,emergency,group name,chat,plain phones,"
        "codecs,max participants,minimum to start,tng1,on expiry\n"
        'g,a,<b>&"x,7,yes,no,chief,yes,=1+1,yes,yes,pcmu amr-wb,9,1,1500ms,proceed\n'
        "g,+4712345678,,,,yes\n"
    )
    root = xml.fromstring(documents(tmp_path, sheet).stdout)

    def all_of(name, attribute=None):
        return [found.get(attribute) if attribute else found.text for found in root.iterfind(f".//{{*}}{name}")]

    expiry = "timeout-for-acknowledgement-of-required-members"
    assert all_of("list-service", "uri") == ["sip:g@a.example"]
    assert all_of("entry", "uri") == ["sip:a@a.example", "tel:+4712345678"]
    assert all_of("one", "id") == ["sip:a@a.example"]
    assert all_of("encoding", "name") == ["PCMU", "AMR-WB"]
    for name, expected in {
        "display-name": ["=1+1", '<b>&"x'],
        "user-priority": ["7"],
        "participant-type": ["chief"],
        "on-network-required": [None],
        "on-network-recvonly": [None],
        "plain-phones": [None],
        "on-network-invite-members": ["false"],
        "on-network-max-participant-count": ["9"],
        "on-network-minimum-number-to-start": ["1"],
        f"on-network-{expiry}": ["PT1.5S"],
        f"on-network-action-upon-expiration-of-{expiry}": ["proceed"],
    }.items():
        assert all_of(name) == expected, name


SAVED = {
    "semicolons": separated_by(";"),
    "semicolons and decimal commas": separated_by(";").replace("2.5", "2,5"),
    "tabs": separated_by("\t"),
    "all quoted": separated_by(",", quoting=csv.QUOTE_ALL),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": separated_by("\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,,,,,,\n"),
    "header case": HEADER.upper().replace(" ", "_") + "\n" + BODY,
    "title rows": 'Talk groups, by "station"\n\n' + CLEAN,
    "separator hint": "sep=;\n" + separated_by(";"),
    "repeated header and rows": CLEAN + CLEAN,
    "spaces and control characters": CLEAN.replace("hazmat,", " hazmat\u00a0\0,"),
    "spreadsheet values": CLEAN.replace("yes", "TRUE").replace(",200,", ",200.00,"),
    "all at once": ("Groups;;\r\n;;\r\n" + separated_by(";").replace("member", "Member")).encode("cp1252"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_sheet_imports_like_a_clean_one(tmp_path, way):
    clean = documents(tmp_path, CLEAN)
    assert "Médic 3" in clean.stdout and clean.stderr == ""
    assert documents(tmp_path, SAVED[way]).stdout == clean.stdout


def test_another_code_page_can_be_named(tmp_path):
    sheet = "group,member,name\ng,a,Łódź\n".encode("cp1250")
    assert "read as Windows-1252" in documents(tmp_path, sheet).stderr
    assert "Łódź" in documents(tmp_path, sheet, "--encoding", "windows-1250").stdout


def test_a_misspelt_column_is_pointed_out(tmp_path):
    assert 'did you mean "priority"?' in documents(tmp_path, "group,member,priorty\ng,a,1\n").stderr


@pytest.mark.parametrize(
    ("sheet", "fault"),
    [
        ("", ":1: there is no header row"),
        ("group,member\n", "no rows below its header"),
        (b"PK\x03\x04", ":1: this is a workbook"),
        ("group,member,user\n", ':1: two columns stand for "member"'),
        ("group,member\ng,a\n\n,b\n", ":4: the group is empty"),
        ("group,member\ng,a\nG,b\n", ":3: sip:G@a.example differs only in case"),
        ("group,member\ng,a\ng.,b\n", ":3: sip:g.@a.example differs only in case or a full stop"),
        ("group,member\nFire team,a\n", ':2: the group "Fire team" is an ID'),
        ("group,member\ng,4.71235E+09\n", "the spreadsheet has rounded"),
        ("group,member,priority\ng,a,256\n", ':2: the priority "256" is not a whole number from 0 to 255'),
        ("group,member,priority\ng,a,1\ng,a,2\n", ":3: sip:a@a.example is in this group already"),
        ("group,member,tng1\ng,a,1\ng,b,2\n", ':3: the tng1 "2" differs from that in an earlier row'),
        ("group,member,name\ng,a,Smith, J\n", ':2: "J" is in column 4, which has no name'),
        ('group,member,name\ng,a,"Smith\ng,b,Jones\n', ":2: a quotation mark is not closed"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, sheet, fault):
    done = documents(tmp_path, sheet, status=1)
    assert fault in done.stderr and done.stdout == ""


def test_a_folder_changes_wholly_or_not_at_all(tmp_path):
    site = Site(tmp_path)

    def contents():
        return {path.name: path.read_text() for path in (tmp_path / "groups").iterdir()}

    assert "2 new" in site.run("import", "-", stdin=CLEAN.encode()).stdout
    assert "3 groups, 8 members" in site.run("check").stdout
    before, clashing = contents(), b"group,member\nnew,a\nrescue,a\n"
    assert "2 unchanged" in site.run("import", "-", stdin=CLEAN.encode()).stdout
    site.run("import", "-", stdin=b"group,member\nnew,a\nbad,\n", status=1)
    assert "rescue.xml defines sip:rescue@" in site.run("import", "-", stdin=clashing, status=1).stderr
    assert contents() == before
    assert "1 new, 1 replaced" in site.run("import", "-", "--replace", stdin=clashing).stdout
    site.run("import", "-", stdin=b"group,member\n../../up,a\nrescue@other.example,a\n")
    assert set(contents()) - set(before) == {"new.xml", "______up.xml", "rescue-2.xml"}


def test_a_running_server_takes_groups_through_its_api(tmp_path):
    site = Site(tmp_path)
    with site.serving():
        assert "2 new, 0 replaced" in site.run("import", "-", "--api", stdin=CLEAN.encode()).stdout
        assert site.json("status")["groups"] == 3
        assert "has sip:hazmat@" in site.run("import", "-", "--api", stdin=CLEAN.encode(), status=1).stderr
        assert "0 new, 2 replaced" in site.run("import", "-", "--api", "--replace", stdin=CLEAN.encode()).stdout
    assert [path.name for path in (tmp_path / "groups").iterdir()] == ["rescue.xml"]

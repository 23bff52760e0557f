import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from double import CLAIMS, KEY, SIGNER, STRANGER, outcome, pem, sign, token
from license_ledger_client import LicenseError, SetupError

DAY = 24 * 60


def refusal(status, code):
    return status, json.dumps({"error": {"code": code, "message": "No"}})


def license_file(**changes):
    terms = {"is_active": True, "expiry_date": "2030-01-02T00:00:00Z", "grace_days": 1}
    payload = CLAIMS | {"kind": "license_file"} | terms | changes
    return json.dumps({"tier": "unsigned", "signature": {"payload": payload, "signature": sign(payload)}})


def test_a_seated_device_asks_only_for_tokens(double):
    double.settings |= {"api_key": "secret", "version": "1.2.3"}
    license = double.client().activate(KEY)
    assert license.has("sync") and not license.has("export")
    assert (license.tier, license.expires_at) == ("pro", None)
    assert license.valid_until.isoformat() == "2030-01-02T00:00:00+00:00"
    assert KEY not in repr(license)
    double.client(bearer_token="jwt").activate(KEY)
    assert double.check(bearer_token="jwt") == "licensed"

    paths, headers, bodies = zip(*double.requests, strict=True)
    routes = ["products/tokens", "license/validate", "products/tokens"]
    assert list(paths) == [f"/api/v1/{route}" for route in routes]
    assert [sent["Authorization"] for sent in headers] == [None, "Bearer jwt", None]
    assert {sent["X-API-Key"] for sent in headers} == {"secret"}
    assert {body["product_slug"] for body in bodies} == {"editor"}
    assert {body["version"] for body in bodies} == {"1.2.3"}
    assert len({body["nonce"] for body in bodies}) == 3


def test_a_token_lasts_until_its_end_and_no_clock_brings_it_back(offline):
    outcomes = [offline.check(minute) for minute in (DAY - 1, DAY, DAY - 1, 60)]
    assert outcomes == ["offline", "EXPIRED", "EXPIRED", "CLOCK_SET_BACK"]


def test_the_clock_may_go_back_five_minutes_in_all(offline):
    outcomes = [offline.check(minute) for minute in (-6, 60, 55, 54, 61)]
    assert outcomes == ["CLOCK_SET_BACK", "offline", "offline", "CLOCK_SET_BACK", "offline"]
    offline.seen_file.write_text("0")
    assert offline.check(-6) == "CLOCK_SET_BACK"
    offline.seen_file.unlink()
    assert offline.check() == "MALFORMED"


def test_a_fresh_answer_repairs_what_a_wrong_clock_did(offline):
    assert [offline.check(900 * DAY), offline.check(1)] == ["EXPIRED", "CLOCK_SET_BACK"]
    offline.reply = {}
    assert offline.check(900 * DAY) == "licensed"
    offline.reply = "hang up"
    assert offline.check(1) == "offline"


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"kind": "license_file"}, "WRONG_KIND"),
        ({"brand": "rival"}, "WRONG_BRAND"),
        ({"product_slug": "theme"}, "WRONG_PRODUCT"),
        ({"hardware_id": "other"}, "WRONG_DEVICE"),
        ({"license_key": "ACME-OTHER"}, "WRONG_KEY"),
        ({"valid_until": None}, "MALFORMED"),
    ],
)
def test_a_token_for_anything_else_is_refused_online_and_offline(offline, changes, code):
    offline.reply = changes
    assert outcome(offline.client().activate, KEY) == "UNREACHABLE"
    offline.token_file.write_text(json.dumps(token(changes)))
    assert offline.check() == code


def test_a_change_to_any_field_is_noticed(offline):
    good = token({})
    for name in [*good, "new"]:
        offline.token_file.write_text(json.dumps(good | {name: "AAAA"}))
        assert offline.check() == "BAD_SIGNATURE", name
    for rubbish in [b"", b"[]", b"{}", b"\xff", b'{"signature": 1}', b"[" * 100_000]:
        offline.token_file.write_bytes(rubbish)
        assert offline.check() == "MALFORMED"


def test_any_pinned_key_will_do_and_no_other(offline):
    pems = [pem(STRANGER), pem(SIGNER)]
    assert offline.check(public_keys=pems[0]) == "BAD_SIGNATURE"
    assert offline.check(public_keys="\n".join(pems).replace("\n", "\r\n")) == "offline"
    assert offline.check(public_keys=json.dumps({"keys": [{"pem": text} for text in pems]})) == "offline"


@pytest.mark.parametrize(
    ("reply", "code"),
    [
        (refusal(400, "LICENSE_EXPIRED"), "LICENSE_EXPIRED"),
        ((403, '{"error": "No", "code": "NOT_ACTIVATED"}'), "NOT_ACTIVATED"),
    ],
)
def test_a_verdict_drops_the_token(offline, reply, code):
    offline.reply = reply
    assert offline.check() == code
    offline.reply = "hang up"
    assert offline.check() == "UNREACHABLE"


@pytest.mark.parametrize(
    "reply",
    [
        refusal(503, "LICENSE_NOT_FOUND"),
        refusal(429, "RATE_LIMITED"),
        refusal(403, "FORBIDDEN"),
        (403, "<h1>Blocked</h1>"),
        (200, "<h1>Sign in to the Wi-Fi</h1>"),
        (200, '{"portal": true}'),
        (302, ""),
        (200, " " * (2 << 20)),
        {"nonce": "replayed"},
    ],
)
def test_what_is_no_verdict_leaves_the_token_in_use(offline, reply):
    offline.reply = reply
    with pytest.raises(LicenseError):
        offline.client().deactivate(KEY)
    assert offline.check() == "offline"


def test_an_answer_that_never_ends_times_out(offline):
    offline.reply = "trickle"
    assert offline.client(timeout=0.2).check(KEY).offline == "timed out"


def test_a_refused_api_key_is_named_once_the_token_has_ended(offline):
    offline.reply = refusal(401, "UNAUTHORIZED")
    assert [offline.check(), offline.check(DAY)] == ["offline", "UNAUTHORIZED"]


def test_a_mistyped_key_costs_nothing_and_a_pasted_one_works(offline):
    offline.reply = refusal(404, "LICENSE_NOT_FOUND")
    assert outcome(offline.client().activate, "ACME-TYPO") == "LICENSE_NOT_FOUND"
    offline.reply = "hang up"
    assert outcome(offline.client().check, f"\xa0{KEY.lower()}\u200b\n") == "offline"


def test_the_cache_is_private_and_whole_while_many_write(offline, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(offline.check, [step / 100 for step in range(80)])) == {"offline"}
    assert [file.stat().st_mode & 0o777 for file in tmp_path.iterdir()] == [0o600] * 2


def test_a_cache_that_cannot_be_written_is_reported_and_locks_nobody_out(double, tmp_path):
    (tmp_path / "blocked").touch()
    assert "blocked" in double.client(cache_dir=tmp_path / "blocked").check(KEY).cache_error


def test_a_license_file_holds_until_expiry_plus_grace(double):
    assert double.client(2 * DAY - 1).verify_file(license_file()).tier == "pro"
    verify = double.client(2 * DAY).verify_file
    assert verify(license_file(expiry_date=None)).valid_until is None
    for text, expected in [
        (license_file(expiry_date="9999-12-31T23:59:59Z"), "licensed"),
        (license_file(), "EXPIRED"),
        (license_file(is_active=False), "INACTIVE"),
        (license_file(kind="device_token"), "WRONG_KIND"),
        (license_file(brand="rival"), "WRONG_BRAND"),
        (license_file().replace("2030", "2040"), "BAD_SIGNATURE"),
        ("[]", "MALFORMED"),
    ]:
        assert outcome(verify, text) == expected


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("url", "127.0.0.1"),
        ("url", "http://127.0.0.1:port"),
        ("public_keys", '{"keys": []}'),
        ("public_keys", ""),
        ("public_keys", pem(SIGNER) + "rubbish"),
        ("api_key", "a\r\nb"),
        ("bearer_token", "without a version"),
        ("machine_id", ""),
    ],
)
def test_a_bad_setting_is_named(double, setting, value):
    with pytest.raises(SetupError, match=setting):
        double.client(**{setting: value})

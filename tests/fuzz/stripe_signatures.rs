use std::sync::LazyLock;

use ledger_domain::Timestamp;
use ledger_integrations::stripe::{Accounts, BadSignature, Secret, verify_signature};
use proptest::prelude::*;
use proptest::sample::select;
use ring::hmac;

use super::mutation::edits;

const SECRET: &str = "whsec_ours";
const BODY: &str = r#"{"id":"evt_1.5"}"#;
const NOW: i64 = 1_800_000_000;
const PIECES: &[&str] =
    &[",", "=", "t=", ",t=1800000000", "t=1800000000,", "v0=", ",v1=", "+", "-", ".", "1", "f"];

static SECRETS: LazyLock<Vec<Secret>> = LazyLock::new(|| {
    let variable = ("STRIPE_WEBHOOK_SECRET".to_owned(), format!("whsec_older,{SECRET}"));
    Accounts::from_variables([variable]).unwrap().for_brand("acme", true).unwrap().webhook_secrets
});

fn signature(secret: &str, time: i64) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    hex::encode(hmac::sign(&key, format!("{time}.{BODY}").as_bytes()))
}

fn verify(header: &str, body: &str) -> Result<(), BadSignature> {
    verify_signature(header, body.as_bytes(), &SECRETS, Timestamp::from_micros(NOW * 1_000_000).unwrap())
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn a_mutated_header_vouches_for_no_other_time_or_body(
        time in prop_oneof![4 => NOW - 400..NOW + 400, 1 => select(&[i64::MIN, -1, 0, i64::MAX][..])],
        form in select(&["t=T,v1=OURS", "t=T,v1=FOREIGN,v1=OURS,v0=FOREIGN", "v1=OURS, t=T"][..]),
        edits in edits(PIECES),
    ) {
        let (ours, foreign) = (signature(SECRET, time), signature("whsec_foreign", time));
        let header = form.replace('T', &time.to_string()).replace("OURS", &ours).replace("FOREIGN", &foreign);
        let is_fresh = time.abs_diff(NOW) <= 300;
        prop_assert_eq!(verify(&header, BODY), if is_fresh { Ok(()) } else { Err(BadSignature::Stale) });

        let (mutated, body) = (edits.apply(&header), edits.apply(BODY));
        if verify(&mutated, BODY).is_ok() {
            prop_assert!(is_fresh && mutated.to_lowercase().contains(&format!("v1={ours}")), "{:?}", mutated);
        }
        prop_assert!(body == BODY || verify(&header, &body).or(verify(&mutated, &body)).is_err(), "{:?}", body);
    }
}

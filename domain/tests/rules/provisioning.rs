//! Adding a license to a key.

use ledger_domain::license_key::{KeyCommand, KeyEvent, LicenseKey, OrderTerms};
use ledger_domain::{Refusal, Terms, TermsChange};

use crate::given::*;

fn provision(expires_at: Option<&str>, changes: TermsChange) -> KeyCommand {
    let expires_at = expires_at.map(|end| Some(time(end)));
    KeyCommand::Provision(Box::new(order(1, OrderTerms { expires_at, updates_until: None, changes })))
}

#[test]
fn a_license_copies_its_terms_from_the_product() {
    given_key([])
        .when(provision(None, TermsChange::default()))
        .then([provisioned(1, Some("2028-05-31T12:00:00Z"))]);
}

#[test]
fn the_order_wins_over_the_product_even_with_a_past_expiry() {
    let five_seats = TermsChange { seat_limit: Some(Some(5)), ..TermsChange::default() };
    given_key([]).when(provision(Some("2020-01-01"), five_seats)).then([KeyEvent::LicenseProvisioned {
        imported: None,
        license_id: LICENSE,
        product_id: product(1).id,
        product_slug: product(1).slug,
        expires_at: Some(time("2020-01-01")),
        terms: Terms { seat_limit: Some(5), ..product(1).terms },
    }]);
}

#[test]
fn a_key_holds_one_license_for_each_product() {
    let taken = Refusal::LicenseAlreadyExists { product_slug: product(1).slug };
    given_key([provisioned(1, None)]).when(provision(None, TermsChange::default())).then_refused(taken);
}

#[test]
fn a_license_needs_an_issued_key() {
    given::<LicenseKey>([])
        .when(provision(None, TermsChange::default()))
        .then_refused(Refusal::LicenseNotFound);
}

#[test]
fn bad_terms_are_refused_by_name() {
    let unchanged = TermsChange::default;
    for (field, terms) in [
        ("seat_limit", TermsChange { seat_limit: Some(Some(0)), ..unchanged() }),
        ("seat_limit", TermsChange { seat_limit: Some(Some(1 << 31)), ..unchanged() }),
        ("features", TermsChange { features: Some(vec![" ".to_owned()]), ..unchanged() }),
        ("features", TermsChange { features: Some(vec!["a".to_owned(); 101]), ..unchanged() }),
        (
            "allowed_versions",
            TermsChange { allowed_versions: Some(vec!["newest".to_owned()]), ..unchanged() },
        ),
    ] {
        given_key([]).when(provision(None, terms)).then_invalid(field);
    }
}

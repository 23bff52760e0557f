//! What follows when a floating seat's lease has run out.

use ledger_domain::brand::{Brand, Policies, Product};
use ledger_domain::lease::{LeaseEnd, OverdueLease};
use ledger_domain::license_key::{KeyCommand, KeyEvent};

use crate::given::{
    EARLIER, LICENSE, NOW, activated, issued, product, provisioned, record, site, state, time,
};

/// The product's terms began at [`EARLIER`].
fn end(lease_seconds: Option<u32>, until: &str, then: Option<KeyEvent>) -> LeaseEnd {
    let product = Product { policies: Policies { lease_seconds, ..Policies::default() }, ..product(1) };
    let mut brand = Brand::default();
    brand.products.insert_mut(product.id, product);
    let key = state([issued(), provisioned(1, None), activated(LICENSE, 1)].into_iter().chain(then));
    let lease = OverdueLease {
        activation_id: record(1).id,
        license_id: LICENSE,
        instance: site(1),
        until: time(until),
    };
    lease.end(&key, &brand).unwrap()
}

#[test]
fn a_lease_that_ran_out_under_todays_terms_frees_its_seat_as_of_its_end() {
    for until in [EARLIER, NOW] {
        let LeaseEnd::Lapsed(KeyCommand::Lapse { activation_id, leased_until, .. }) =
            end(Some(60), until, None)
        else {
            panic!("the seat stays taken after {until}");
        };
        assert_eq!((activation_id, leased_until), (record(1).id, time(until)));
    }
}

#[test]
fn a_lease_from_before_todays_terms_frees_no_seat() {
    assert!(matches!(end(Some(60), "2026-12-31T23:59:59Z", None), LeaseEnd::Superseded));
    assert!(matches!(end(None, NOW, None), LeaseEnd::Superseded));
}

#[test]
fn an_erased_key_takes_no_lapse() {
    assert!(matches!(end(Some(60), NOW, Some(KeyEvent::CustomerErased { ground: None })), LeaseEnd::Erased));
}

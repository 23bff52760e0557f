//! Finding a brand's products, releases and bundles as they change.

use ledger_domain::brand::{Brand, BrandEvent, ExternalIds, Policies, Product, Scope, evolve};
use ledger_domain::release::{Channel, Installation, Publication};
use ledger_domain::{BundleId, Digest, ReleaseId, Terms, Timestamp};
use uuid::Uuid;

use crate::given::*;

fn day(number: u32) -> Timestamp {
    time(EARLIER).checked_add_days(number).unwrap()
}

/// Also checks that loading the state gives it the indexes that the events did.
fn apply(brand: &mut Brand, at: Timestamp, events: impl IntoIterator<Item = BrandEvent>) {
    events.into_iter().for_each(|event| evolve(brand, event, at));
    assert_eq!(reloaded(brand), *brand);
}

fn two_products() -> Brand {
    let added = [1, 2].map(|number| {
        let Product { id: product_id, slug, name, terms, requires, .. } = product(number);
        BrandEvent::ProductAdded { product_id, slug, name, terms, duration_days: None, requires, plan: None }
    });
    let mut brand = Brand::default();
    apply(&mut brand, day(1), added);
    brand
}

fn renamed(number: u8, name: &str) -> BrandEvent {
    BrandEvent::ProductRenamed { product_id: product(number).id, name: name.to_owned() }
}

#[test]
fn a_product_is_found_by_what_it_has_now() {
    let (brand, product_id) = (&mut two_products(), product(2).id);
    let settings = |edd_item_id, lease_seconds: Option<u32>| {
        let policies =
            Policies { lease_seconds, confirm_deactivation: lease_seconds.is_some(), ..Default::default() };
        let external_ids = ExternalIds { edd_item_id, ..Default::default() };
        [
            BrandEvent::ProductPoliciesChanged { product_id, policies },
            BrandEvent::ProductExternalIdsChanged { product_id, external_ids },
        ]
    };
    let found = |brand: &Brand| {
        (
            brand.product_with_edd_id(7).is_some(),
            brand.floating_products().count(),
            brand.may_want_confirmation(None),
        )
    };
    let named = |brand: &Brand, name| {
        Vec::from_iter(brand.products_named(name).iter().map(|found| found.slug.clone()))
    };

    apply(brand, day(2), settings(Some(7), Some(60)));
    assert_eq!(found(brand), (true, 1, true));
    assert!(!brand.may_want_confirmation(Some(Scope::Brand)));
    apply(brand, day(3), settings(None, None));
    assert_eq!(found(brand), (false, 0, false));

    apply(brand, day(4), [renamed(1, "Café Pro"), renamed(2, "Cafe Pro")]);
    assert_eq!(named(brand, "cafe+pro"), ["product-1", "product-2"]);
    assert_eq!(named(brand, "Café Pro"), ["product-1"]);
    apply(brand, day(5), [renamed(1, "!")]);
    assert_eq!(named(brand, "cafe+pro"), ["product-2"]);
    assert_eq!([named(brand, "!"), named(brand, "Product 1")], [["product-1"], ["product-1"]]);
    assert!(named(brand, "?").is_empty());
}

#[test]
fn a_product_has_the_label_of_its_time() {
    let (brand, product_id) = (&mut two_products(), product(1).id);
    let terms = Terms { seat_limit: Some(9), ..Terms::default() };
    let more_seats = BrandEvent::ProductTermsChanged { product_id, terms, duration_days: None };
    apply(brand, day(2), [renamed(1, "Second"), more_seats]);
    apply(brand, day(3), [renamed(1, "Third"), renamed(2, "Other")]);

    let labels = [day(0), day(2).saturating_add_micros(-1), day(2), day(3), Timestamp::MAX].map(|at| {
        let label = brand.label_at(product_id, at).unwrap();
        format!("{} {}", label.name, label.default_seat_limit.unwrap())
    });

    assert_eq!(labels, ["Product 1 2", "Product 1 2", "Second 9", "Third 9", "Third 9"]);
}

#[test]
fn releases_are_found_by_product_and_version() {
    let (brand, own) = (&mut two_products(), product(1).id);
    let id = |number| ReleaseId(Uuid::from_u128(number));
    let uploads = [(1, "1.10"), (2, "9"), (1, "2.0-b1"), (1, "1.9"), (1, "2.0-beta1")];
    let published = (1..).zip(uploads).map(|(number, (of, version))| BrandEvent::ReleasePublished {
        audience: None,
        file: None,
        release: Publication {
            id: id(number),
            product_id: product(of).id,
            version: version.to_owned(),
            sha256: Digest::default(),
            size_bytes: 1,
            notes: record(1),
            compatibility: Default::default(),
        },
    });
    let newest = |brand: &Brand| {
        [false, true].map(|beta| {
            let installation =
                Installation { channel: Some(Channel::beta_if(beta)), ..Installation::default() };
            brand.newest_release(&product(1), &installation, None).unwrap().unwrap().release.version.clone()
        })
    };

    apply(brand, day(2), published);
    assert_eq!(newest(brand), ["1.10", "2.0-beta1"]);
    assert_eq!(brand.release(own, "2.0-beta1").unwrap().id, id(5));
    assert!(brand.release(own, "9").is_err() && brand.release(own, "").is_err());
    assert_eq!(
        Vec::from_iter(brand.releases_of(&product(1), id(2), 9).iter().map(|release| release.id)),
        [3, 4, 5].map(id)
    );

    let withdrawn =
        [1, 3, 5].map(|number| BrandEvent::ReleaseWithdrawn { release_id: id(number), notes: record(1).id });
    apply(brand, day(3), withdrawn);
    assert_eq!(newest(brand), ["1.9", "1.9"]);
}

#[test]
fn a_removed_bundles_slug_goes_to_the_next() {
    let (brand, id) = (&mut two_products(), |number| BundleId(Uuid::from_u128(number)));
    let added = |number| BrandEvent::BundleAdded {
        bundle_id: id(number),
        slug: "suite".to_owned(),
        name: "Suite".to_owned(),
        product_ids: vec![product(1).id],
    };
    apply(brand, day(2), [added(1), BrandEvent::BundleRemoved { bundle_id: id(1) }]);
    assert!(brand.bundle("suite").is_err());
    apply(brand, day(3), [added(2)]);
    assert_eq!(brand.bundle("suite").unwrap().id, id(2));
}

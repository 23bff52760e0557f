//! Who has had a trial, and of which product.

use std::collections::BTreeMap;

use ledger_domain::brand::{Brand, ProductChange};
use ledger_domain::trial::Applicant;
use ledger_domain::{Email, Instance, Refusal};

use crate::given::*;

/// Each letter of `parts` is one component.
fn applicant(instance: &str, email: Option<&str>, parts: &str) -> Applicant {
    let components =
        BTreeMap::from_iter(parts.char_indices().map(|(index, part)| (index.to_string(), part.to_string())));
    Applicant {
        instance: Instance::parse(instance).unwrap(),
        components: components.try_into().unwrap(),
        email: email.map(|email| Email::parse(email).unwrap()),
    }
}

#[test]
fn an_applicant_is_known_by_instance_address_or_most_components() {
    let earlier = applicant("https://example.com", Some("first@example.com"), "abcde").marks(product(1).id);
    for (next, is_first) in [
        (applicant("http://WWW.example.com/", None, ""), false),
        (applicant("laptop", Some("First@Example.com"), ""), false),
        (applicant("laptop", None, "abcXY"), false),
        (applicant("laptop", Some("second@example.com"), "abXYZ"), true),
    ] {
        assert_eq!(next.require_first_trial(&entry(product(2)), &earlier), Ok(()));
        assert_eq!(
            next.require_first_trial(&entry(product(1)), &earlier),
            if is_first { Ok(()) } else { Err(Refusal::TrialAlreadyUsed) }
        );
    }
}

#[test]
fn a_base_without_a_trial_gives_that_of_its_oldest_edition_on_sale() {
    let with_trial = || ProductChange { trial_days: Some(Some(14)), ..edition_of(1) };
    let brand = &mut brand_with([ProductChange::default(), edition_of(1), with_trial(), with_trial()]);
    let tried = |brand: &Brand, number| {
        let named = brand.product(&product(number).slug).unwrap();
        brand
            .trial_product(named)
            .map_or_else(|refusal| refusal.code().to_owned(), |product| product.slug.clone())
    };

    assert_eq!([1, 2, 4].map(|number| tried(brand, number)), ["product-3", "TRIAL_NOT_OFFERED", "product-4"]);
    change_product(brand, 3, ProductChange { is_archived: Some(true), ..ProductChange::default() }).unwrap();
    assert_eq!([1, 3].map(|number| tried(brand, number)), ["product-4", "PRODUCT_ARCHIVED"]);
}

//! A brand's products and API keys.

use ledger_domain::brand::{
    Brand, BrandCommand, BrandEvent, Permission, Plan, PricesChange, ProductChange, Requirements, Scope,
};
use ledger_domain::{ApiKeyId, BrandId, Digest, KeyFormat, Refusal, Terms};

use crate::given::*;

fn given_brand(events: impl IntoIterator<Item = BrandEvent>) -> Given<Brand> {
    let (slug, name) = ("acme".to_owned(), "Acme".to_owned());
    let created =
        BrandEvent::BrandCreated { brand_id: BrandId::default(), slug, name, key_format: KeyFormat::Uuid };
    given([created].into_iter().chain(events))
}

fn plan(price_id: &str) -> Plan {
    let (price, currency, stripe_price_id) = ("0".to_owned(), "usd".to_owned(), Some(price_id.to_owned()));
    Plan {
        price,
        currency,
        interval: Default::default(),
        stripe_price_id,
        max_seats: None,
        highlights: Vec::new(),
    }
}

fn add(slug: &str) -> BrandCommand {
    let settings = ProductChange { name: Some("SEO Pro".to_owned()), ..ProductChange::default() };
    BrandCommand::AddProduct { product_id: product(1).id, slug: slug.to_owned(), settings }
}

fn added() -> BrandEvent {
    BrandEvent::ProductAdded {
        product_id: product(1).id,
        slug: "seo-pro".to_owned(),
        name: "SEO Pro".to_owned(),
        terms: Terms { tier: "SEO-PRO".to_owned(), ..Terms::default() },
        duration_days: None,
        requires: Requirements::default(),
        plan: None,
    }
}

#[test]
fn a_product_is_unlimited_and_lifetime_by_default_with_its_slug_as_tier() {
    given_brand([]).when(add("seo-pro")).then([added()]);
}

#[test]
fn a_slug_is_plain_and_used_once() {
    given_brand([added()])
        .when(add("seo-pro"))
        .then_refused(Refusal::ProductAlreadyExists { slug: "seo-pro".to_owned() });
    for slug in ["", "SEO", "-seo", "seo pro", "seo/pro"] {
        given_brand([]).when(add(slug)).then_invalid("slug");
    }
}

#[test]
fn only_what_differs_in_a_product_is_an_event() {
    let change =
        ProductChange { name: Some("SEO Pro".to_owned()), require_api_key: Some(true), ..Default::default() };
    given_brand([added()]).when(BrandCommand::ChangeProduct { slug: "seo-pro".to_owned(), change }).then([
        BrandEvent::ProductRequirementsChanged {
            product_id: product(1).id,
            requires: Requirements { api_key: true, member: false },
        },
    ]);
}

#[test]
fn an_api_key_is_revoked_once() {
    let api_key_id = ApiKeyId::default();
    let issued = BrandEvent::ApiKeyIssued {
        api_key_id,
        hash: Digest::default(),
        scope: Scope::Brand,
        name: None,
        expires_at: None,
    };
    let (revoke, revoked) =
        (|| BrandCommand::RevokeApiKey { api_key_id }, BrandEvent::ApiKeyRevoked { api_key_id });
    given_brand([]).when(revoke()).then_refused(Refusal::ApiKeyNotFound);
    given_brand([issued.clone()]).when(revoke()).then([revoked.clone()]);
    given_brand([issued, revoked]).when(revoke()).then([]);
}

#[test]
fn each_scope_allows_its_own_work_only() {
    use Permission::{Manage, Read, SeeLicenseKeys, Support, UseLicenses};
    for (scope, allowed) in [
        (Scope::Brand, [true, true, true, true, true]),
        (Scope::Support, [true, true, true, true, false]),
        (Scope::Auditor, [true, false, false, false, false]),
        (Scope::Product(product(1).id), [false, false, true, false, false]),
    ] {
        assert_eq!(
            [Read, SeeLicenseKeys, UseLicenses, Support, Manage].map(|permission| scope.may(permission)),
            allowed
        );
    }
}

#[test]
fn a_stripe_price_stays_with_the_first_product_that_had_it() {
    let priced =
        |price| BrandEvent::ProductPlanChanged { product_id: product(1).id, plan: Some(plan(price)) };
    let change = |price| ProductChange {
        prices: Some(PricesChange::Plan(plan(price).into())),
        ..ProductChange::default()
    };
    let given_two_prices = || given_brand([added(), priced("price_old"), priced("price_new")]);

    for price in ["price_old", "price_new"] {
        let second = BrandCommand::AddProduct {
            product_id: product(2).id,
            slug: "second".to_owned(),
            settings: change(price),
        };
        given_two_prices()
            .when(second)
            .then_refused(Refusal::PriceAlreadyAssigned { product_slug: "seo-pro".to_owned() });
    }
    given_two_prices()
        .when(BrandCommand::ChangeProduct { slug: "seo-pro".to_owned(), change: change("price_old") })
        .then([priced("price_old")]);
}

#[test]
fn a_product_keeps_its_price_though_an_old_log_gave_it_to_another_for_a_while() {
    let priced =
        |number, plan| BrandEvent::ProductPlanChanged { product_id: product(number).id, plan: Some(plan) };
    let mut second = added();
    if let BrandEvent::ProductAdded { product_id, slug, .. } = &mut second {
        (*product_id, *slug) = (product(2).id, "second".to_owned());
    }
    let dearer = Plan { price: "9".to_owned(), ..plan("price_1") };
    let change =
        ProductChange { prices: Some(PricesChange::Plan(dearer.clone().into())), ..ProductChange::default() };

    given_brand([
        added(),
        second,
        priced(1, plan("price_1")),
        priced(2, plan("price_1")),
        priced(2, plan("price_2")),
    ])
    .when(BrandCommand::ChangeProduct { slug: "seo-pro".to_owned(), change })
    .then([priced(1, dearer)]);
}

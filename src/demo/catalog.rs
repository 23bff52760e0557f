//! What the demo's brands sell.

use ledger_domain::brand::{Interval, NewBundle, Price, PricesChange, ProductChange};
use ledger_domain::{Period, SeatCount, TermsChange};

pub type Products = Vec<(&'static str, ProductChange)>;

/// SEO Pro is rented in three editions, and has a trial. Acme Forms is bought once, with a year of updates.
pub fn acme() -> Products {
    let edition = |slug: &'static str, name, seats, [monthly, yearly, lifetime]: [u32; 3]| {
        let prices = vec![
            price(slug, yearly, Interval::Year),
            price(slug, monthly, Interval::Month),
            Price { is_lifetime: true, ..price(slug, lifetime, Interval::Once) },
        ];
        let is_base = slug == "seo-pro";
        let settings = ProductChange {
            edition_of: (!is_base).then(|| Some("seo-pro".to_owned())),
            trial_days: is_base.then_some(Some(14)),
            seats_per_unit: Some(Some(SeatCount::of_limit(seats))),
            prices: Some(PricesChange::All(prices)),
            ..yearly_product(name, seats)
        };
        (slug, settings)
    };
    let forms = ProductChange {
        name: Some("Acme Forms".to_owned()),
        updates_days: Some(Some(365)),
        prices: Some(PricesChange::All(vec![price("forms", 79, Interval::Once)])),
        ..ProductChange::default()
    };
    vec![
        edition("seo-pro", "SEO Pro", Some(3), [9, 79, 249]),
        edition("seo-business", "SEO Pro Business", Some(10), [19, 179, 549]),
        edition("seo-agency", "SEO Pro Agency", None, [39, 379, 1149]),
        ("forms", forms),
    ]
}

pub fn acme_bundle() -> NewBundle {
    let (slug, name) = ("suite".to_owned(), "Acme Suite".to_owned());
    let product_slugs = ["seo-business", "forms"].map(str::to_owned).into();
    NewBundle { prices: vec![price(&slug, 219, Interval::Year)], slug, name, product_slugs }
}

/// Besides the starter plans.
pub fn orbit() -> Products {
    vec![("studio", ProductChange { offline_days: Some(14), ..yearly_product("Orbit Studio", Some(2)) })]
}

fn yearly_product(name: &str, seats: Option<u32>) -> ProductChange {
    ProductChange {
        name: Some(name.to_owned()),
        terms: TermsChange { seat_limit: Some(seats), grace_days: Some(10), ..TermsChange::default() },
        duration: Some(Some(Period::Years(1))),
        ..ProductChange::default()
    }
}

/// Its Stripe id is made up, so that the portal lists it.
fn price(slug: &str, amount: u32, interval: Interval) -> Price {
    let stripe_price_id = Some(format!("price_demo_{slug}_{amount}"));
    Price { amount: amount.to_string(), interval, stripe_price_id, ..Price::default() }
}

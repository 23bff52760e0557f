//! Editions, and what a price offers.

use ledger_domain::brand::{Brand, BrandCommand, Interval, NewBundle, Price, PricesChange, ProductChange};
use ledger_domain::purchase::{Item, Quantity};
use ledger_domain::{Refusal, SeatCount};

use crate::given::*;

fn accepted(brand: &Brand, named: u8, license: u8, former: &[u8]) -> bool {
    let (id, former) = (product(license).id, Vec::from_iter(former.iter().map(|number| product(*number).id)));
    let named = brand.product(&product(named).slug).unwrap();
    let accepts = brand.named_product(named).accepts(id, &former);
    assert_eq!(brand.products_accepting(id, &former).any(|product| product.id == named.id), accepts);
    accepts
}

#[test]
fn a_base_accepts_every_edition_and_an_edition_only_a_license_that_had_it() {
    let brand =
        &brand_with([ProductChange::default(), edition_of(1), edition_of(1), ProductChange::default()]);

    assert_eq!([1, 2, 3, 4].map(|license| accepted(brand, 1, license, &[])), [true, true, true, false]);
    assert_eq!([1, 2, 3, 4].map(|license| accepted(brand, 2, license, &[])), [false, true, false, false]);
    assert_eq!([1, 3, 4].map(|license| accepted(brand, 2, license, &[2])), [true, true, false]);
}

#[test]
fn editions_are_one_level_deep_and_never_share_a_bundle() {
    let brand = &mut brand_with([
        ProductChange::default(),
        edition_of(1),
        ProductChange::default(),
        ProductChange::default(),
    ]);
    let bundle = |numbers: [u8; 2]| {
        let product_slugs = numbers.map(|number| product(number).slug).into();
        let bundle = NewBundle {
            slug: "suite".to_owned(),
            name: "Suite".to_owned(),
            product_slugs,
            prices: Vec::new(),
        };
        BrandCommand::AddBundle { bundle_id: Default::default(), bundle }
    };
    assert!(execute(brand, bundle([1, 2])).unwrap_err().to_string().contains("the same software"));
    execute(brand, bundle([2, 4])).unwrap();

    for (number, base, cause) in [
        (3, 3, "the product itself"),
        (3, 9, "no product"),
        (3, 2, "name its base, product-1"),
        (1, 3, "while product-2 is an edition"),
        (4, 1, "in the bundle suite"),
    ] {
        let refusal = change_product(brand, number, edition_of(base)).unwrap_err().to_string();
        assert!(refusal.starts_with("edition_of: ") && refusal.contains(cause), "{refusal}");
    }
}

/// Each product has one monthly price, whose Stripe id is the product's number.
fn priced(plans: &[(Option<SeatCount>, Option<u32>)]) -> Brand {
    brand_with((1..).zip(plans).map(|(number, &(seats_per_unit, max_seats))| {
        let price = Price {
            stripe_price_id: Some(format!("{number}")),
            interval: Interval::Month,
            max_seats,
            ..Price::default()
        };
        ProductChange {
            prices: Some(PricesChange::All(vec![price])),
            seats_per_unit: Some(seats_per_unit),
            ..ProductChange::default()
        }
    }))
}

#[test]
fn seats_are_rounded_up_to_whole_units_within_the_limit() {
    let brand =
        priced(&[(None, None), (Some(SeatCount::Limited(5)), Some(12)), (Some(SeatCount::Unlimited), None)]);
    let offer = |price, asked| {
        let offer = brand.offer(price, asked).map_err(|refusal| refusal.to_string())?;
        Ok::<_, String>((offer.quantity, offer.seats))
    };

    assert_eq!(offer("1", Quantity::Seats(7)), Ok((7, Some(7))));
    assert_eq!(offer("2", Quantity::Units(1)), Ok((1, Some(5))));
    assert_eq!(offer("2", Quantity::Seats(6)), Ok((2, Some(10))));
    assert_eq!(
        offer("2", Quantity::Seats(11)).unwrap_err(),
        "seats: must be at most 10 on the plan product-2"
    );
    assert_eq!(
        offer("2", Quantity::Units(3)).unwrap_err(),
        "quantity: must be at most 2 on the plan product-2"
    );
    assert_eq!(offer("3", Quantity::Seats(40)), Ok((1, None)));
    assert!(offer("3", Quantity::Units(2)).unwrap_err().starts_with("quantity: must be 1"));
}

#[test]
fn a_change_of_price_never_multiplies_the_bill_unasked() {
    let brand =
        &mut priced(&[(None, None), (Some(SeatCount::Limited(5)), None), (Some(SeatCount::Unlimited), None)]);
    let units = |brand: &Brand, (from, quantity): (&str, u32), to| {
        let item = Item {
            id: None,
            period_start: time(EARLIER),
            period_end: time(NOW),
            price_id: from.to_owned(),
            quantity,
        };
        brand.offer_for_change(&item, Some(to), None).map(|offer| offer.quantity)
    };

    let moves = [(("1", 3), "2"), (("1", 12), "2"), (("2", 1), "1"), (("2", 4), "3"), (("3", 1), "2")];
    assert_eq!(moves.map(|(from, to)| units(brand, from, to).unwrap()), [1, 3, 1, 1, 1]);

    change_product(brand, 2, ProductChange { is_archived: Some(true), ..ProductChange::default() }).unwrap();
    assert_eq!(units(brand, ("1", 3), "2"), Err(Refusal::ProductArchived { product_slug: product(2).slug }));
    assert_eq!(units(brand, ("2", 4), "2"), Ok(4), "a subscriber keeps it");
}

//! A customer's changes to a subscription.

use ledger_domain::Refusal;
use ledger_domain::purchase::{ChangeRequest, Quantity};

use super::facts::*;
use super::shop::Shop;

fn update(price: &str, units: u32) -> ChangeRequest {
    ChangeRequest::Update { price_id: Some(price.to_owned()), quantity: Some(Quantity::Units(units)) }
}

fn add(price: &str) -> ChangeRequest {
    ChangeRequest::Add { price_id: price.to_owned(), quantity: Quantity::Units(1) }
}

fn remove(price: &str) -> ChangeRequest {
    ChangeRequest::Remove { price_id: price.to_owned() }
}

#[test]
fn time_that_was_not_paid_is_never_credited() {
    let (brand, items) = (Shop::open().brand, [item(PRO, 5, FIRST), item(MAX, 1, FIRST)]);
    for (request, while_unpaid) in [
        (update(PRO, 4), Ok(false)),
        (update(PRO, 6), Ok(true)),
        (update(FORMS, 1), Ok(false)),
        (update(FORMS, 2), Ok(true)),
        (update(PRO_YEARLY, 5), Err(Refusal::InvoiceUnpaid)),
        (add(ENTERPRISE), Ok(true)),
        (remove(MAX), Ok(false)),
    ] {
        let is_prorated = |owes| brand.change(&items, &request, owes).map(|change| change.is_prorated);
        assert_eq!((is_prorated(false), is_prorated(true)), (Ok(true), while_unpaid), "{request:?}");
    }
}

#[test]
fn a_change_finds_the_item_of_its_software_and_leaves_one_license_for_each() {
    let (brand, items) =
        (Shop::open().brand, [item("price_mug", 1, FIRST), item(PRO, 5, FIRST), item(MAX, 1, FIRST)]);
    let changed = |items, request| {
        brand.change(items, &request, false).map(|change| change.before.map(|item| item.price_id))
    };

    assert_eq!(changed(&items, update(FORMS, 1)), Ok(Some(MAX.to_owned())));
    assert_eq!(changed(&items, update(ENTERPRISE, 1)), Ok(Some(PRO.to_owned())));
    for refused in [add(FORMS), add(PRO), add(ICONS), remove(FORMS), remove("price_mug")] {
        assert!(changed(&items, refused.clone()).is_err(), "{refused:?}");
    }
    assert!(changed(&items[..2], remove(PRO)).is_err());
}

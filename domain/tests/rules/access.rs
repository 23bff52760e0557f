//! Which keys a signed-in customer reaches, and for which organization they act.

use ledger_domain::license_key::{KeyAccess, KeyEvent, KeyOwner};
use ledger_domain::organization::{Membership, Memberships, Role};
use ledger_domain::{Email, Refusal};

use crate::given::{
    EARLIER, assigned, issued, membership, organization, organization_id, record, state, time,
};

const NOT_FOUND: Refusal = Refusal::LicenseNotFound;

fn find(organization: Option<u8>, address: &str) -> Result<KeyAccess, Refusal> {
    let owner = KeyOwner {
        organization: organization.map(organization_id),
        customer: Some((record(201).id, address)),
    };
    let memberships = Memberships(vec![membership(1, Role::Member)]);
    KeyAccess::find(owner, &Email::parse("buyer@example.com").unwrap(), &memberships)
}

#[test]
fn a_key_of_no_organization_is_reached_by_its_address_in_any_letter_case() {
    assert_eq!(find(None, "Buyer@Example.com"), Ok(KeyAccess::Buyer(record(201).id)));
    assert_eq!(find(None, "other@example.com"), Err(NOT_FOUND));
}

#[test]
fn an_organizations_key_is_reached_by_its_members_alone() {
    assert_eq!(find(Some(1), "other@example.com"), Ok(KeyAccess::of_member(&membership(1, Role::Member))));
    assert_eq!(find(Some(2), "buyer@example.com"), Err(NOT_FOUND));
}

#[test]
fn a_members_access_ends_when_they_leave_or_the_key_moves() {
    let access = KeyAccess::of_member(&membership(1, Role::Owner));
    let (with_them, without_them) = (organization(&[(1, Role::Member)]), organization(&[(2, Role::Owner)]));

    assert_eq!(access.role(&state([issued(), assigned(1)]), Some(&with_them)), Ok(Role::Member));
    assert_eq!(access.role(&state([issued(), assigned(1)]), Some(&without_them)), Err(NOT_FOUND));
    assert_eq!(access.role(&state([issued(), assigned(2)]), Some(&with_them)), Err(NOT_FOUND));
}

#[test]
fn a_buyers_access_ends_when_the_key_is_assigned_or_transferred() {
    let access = KeyAccess::Buyer(record(201).id);
    let transferred =
        KeyEvent::LicenseKeyTransferred { key: record(202), customer: record(203), reason: None };

    assert_eq!(access.role(&state([issued()]), None), Ok(Role::Owner));
    assert_eq!(access.role(&state([issued(), assigned(1)]), None), Err(NOT_FOUND));
    assert_eq!(access.role(&state([issued(), transferred]), None), Err(NOT_FOUND));
}

#[test]
fn a_customer_acts_in_the_organization_they_pick_or_in_their_oldest() {
    let memberships = Memberships(vec![membership(1, Role::Member), membership(2, Role::Owner)]);
    let acting_in =
        |picked: Option<u8>| memberships.acting_in(picked.map(organization_id)).map(|found| found.role);

    assert_eq!((acting_in(None), acting_in(Some(2))), (Ok(Role::Member), Ok(Role::Owner)));
    assert_eq!(acting_in(Some(3)).unwrap_err().code(), "FORBIDDEN");
    assert_eq!(memberships.paying_for(None).unwrap_err().code(), "FORBIDDEN");
    assert_eq!(memberships.holding(Some(organization_id(3))).unwrap_err(), NOT_FOUND);
}

#[test]
fn an_owner_of_several_must_say_which_buys_unless_they_founded_the_oldest() {
    let founded = Membership { added_at: time(EARLIER), ..membership(1, Role::Owner) };
    let buyer = |oldest: Membership, picked: Option<u8>| {
        let memberships = Memberships(vec![oldest, membership(2, Role::Owner)]);
        memberships.buying_for(picked.map(organization_id)).map(|found| found.organization.id)
    };

    assert_eq!(buyer(founded, None), Ok(organization_id(1)));
    assert_eq!(buyer(membership(1, Role::Owner), Some(2)), Ok(organization_id(2)));
    assert_eq!(buyer(membership(1, Role::Owner), None).unwrap_err().code(), "INVALID_REQUEST");
}

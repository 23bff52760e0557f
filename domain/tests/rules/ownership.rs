//! Which organization gets a purchase.

use ledger_domain::license_key::KeyEvent;
use ledger_domain::organization::{Label, Member, Memberships, Role};
use ledger_domain::purchase::{BuyerSource, Fulfilment, Owner, OwnerEvidence, Purchase};
use ledger_domain::vault::BuyerValue;
use ledger_domain::{Email, KeyId};

use crate::given::{
    LICENSE, assigned, invitation, issued, membership, organization, organization_id, promotion, record,
    state,
};

fn bought_by(name: Option<&str>) -> OwnerEvidence {
    let email = Email::parse("buyer@example.com").unwrap();
    OwnerEvidence {
        buyer: Some(BuyerValue { email, name: name.map(str::to_owned) }),
        ..OwnerEvidence::default()
    }
}

/// Given to organization 5, when its buyer was record 1.
fn fulfilment() -> Fulfilment {
    Fulfilment {
        license_key_id: KeyId::default(),
        license_id: LICENSE,
        organization_id: organization_id(5),
        buyer: Some(record(1).id),
        lacks_quantity: false,
        keeps_holder: false,
    }
}

fn fulfilled_with_buyer(number: u8) -> Purchase {
    Purchase {
        buyer: Some((BuyerSource::Checkout, record(number).id)),
        fulfilment: Some(fulfilment()),
        ..Purchase::default()
    }
}

fn existing(number: u8) -> Option<Owner> {
    Some(Owner::Existing(organization_id(number)))
}

fn new(name: &str) -> Option<Owner> {
    Some(Owner::New(Label::new(name, None).unwrap()))
}

#[test]
fn each_kind_of_evidence_outranks_those_before_it() {
    let owner = |purchase: &Purchase, evidence: &OwnerEvidence| purchase.owner(evidence).unwrap();
    let (unfulfilled, mut evidence) = (Purchase::default(), bought_by(Some("Acme Ltd")));
    assert_eq!(owner(&unfulfilled, &OwnerEvidence::default()), None);
    assert_eq!(owner(&unfulfilled, &evidence), new("Acme Ltd"));

    let roles = [(1, Role::Member), (2, Role::Owner), (3, Role::Owner)];
    evidence.buyers_memberships = Memberships::new(roles.map(|(number, role)| membership(number, role)));
    assert_eq!(owner(&unfulfilled, &evidence), existing(2));

    evidence.organization_of_stripe_customer = Some(organization_id(4));
    assert_eq!(owner(&unfulfilled, &evidence), existing(4));
    assert_eq!(owner(&fulfilled_with_buyer(1), &evidence), existing(5));

    evidence.named_organization = Some(organization_id(6));
    assert_eq!(owner(&fulfilled_with_buyer(1), &evidence), existing(6));
}

#[test]
fn an_organization_that_the_buyer_did_not_agree_to_own_gets_nothing() {
    let owner = |evidence: &OwnerEvidence| Purchase::default().owner(evidence).unwrap();
    let mut evidence = bought_by(Some("Acme Ltd"));
    evidence.buyers_memberships = Memberships::new([invitation(1), promotion(2)]);
    assert_eq!(owner(&evidence), new("Acme Ltd"));

    evidence.organization_of_stripe_customer = Some(organization_id(3));
    let joined = organization(&[(1, Role::Member)]).members[&record(1).id];
    let (invited, left) =
        (Member { accepted_role: None, ..joined }, Member { role: None, accepted_role: None, ..joined });
    for (member, expected) in [(joined, existing(3)), (invited, new("Acme Ltd")), (left, new("Acme Ltd"))] {
        evidence.buyer_as_member = Some(member);
        assert_eq!(owner(&evidence), expected);
    }
    assert_eq!(
        owner(&OwnerEvidence { buyer: None, buyers_memberships: Memberships::default(), ..evidence }),
        None
    );
}

#[test]
fn a_fulfilled_purchase_moves_only_to_a_buyer_with_another_address() {
    let owner = |key_address: &str| {
        let evidence =
            OwnerEvidence { key_address: Some(key_address.to_owned()), ..bought_by(Some("Acme Ltd")) };
        fulfilled_with_buyer(2).owner(&evidence).unwrap()
    };
    assert_eq!(owner("BUYER@example.com"), existing(5));
    assert_eq!(owner("accounts@example.com"), new("Acme Ltd"));
}

#[test]
fn a_buyer_without_a_usable_name_gets_an_organization_named_by_their_address() {
    for name in [None, Some("  ")] {
        assert_eq!(Purchase::default().owner(&bought_by(name)).unwrap(), new("buyer@example.com"));
    }
}

#[test]
fn a_key_that_the_brand_gave_away_is_no_longer_the_buyers() {
    let transferred =
        KeyEvent::LicenseKeyTransferred { key: record(202), customer: record(203), reason: None };
    assert!(fulfilment().is_still_buyers(&state([issued(), assigned(5)])));
    assert!(!fulfilment().is_still_buyers(&state([issued(), assigned(6)])));
    assert!(!fulfilment().is_still_buyers(&state([issued(), transferred, assigned(5)])));
}

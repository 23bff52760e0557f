//! What erasing a person removes from a key.

use ledger_domain::VaultId;
use ledger_domain::erasure::{DataSubject, Mention};
use ledger_domain::license_key::{KeyCommand, KeyEvent, LicenseKey};
use ledger_domain::organization::{Organization, Role};

use crate::given::{LICENSE, activated, assigned, issued, organization, provisioned, record, state};

/// The record of the address that [`issued`] names.
const CUSTOMER: u8 = 201;

#[derive(Debug, PartialEq)]
enum Removed {
    Key,
    Records(Vec<VaultId>),
}

fn ids(numbers: &[u8]) -> Vec<VaultId> {
    numbers.iter().map(|number| record(*number).id).collect()
}

/// The person is member 1. The key's notes are 10 and 210, and its sites 20, 21 and 220. Numbers grow with time.
fn removed(key: &LicenseKey, organization: Option<&Organization>, address: u8) -> Vec<Removed> {
    let subject = DataSubject { member_ids: [record(1).id].into(), ground: None };
    let mention = Mention { record: record(address).id, notes: ids(&[10, 210]), sites: ids(&[20, 21, 220]) };
    let describe = |command| match command {
        KeyCommand::Erase(_) => Removed::Key,
        KeyCommand::Forget { records } => Removed::Records(records),
        other => panic!("{other:?} erases nothing"),
    };
    subject.erase_from(key, organization, &mention).into_iter().map(describe).collect()
}

#[test]
fn a_key_that_nobody_else_uses_is_erased_whole_and_once() {
    let alone = organization(&[(1, Role::Owner)]);
    assert_eq!(removed(&state([issued()]), None, CUSTOMER), [Removed::Key]);
    assert_eq!(removed(&state([issued(), assigned(1)]), Some(&alone), CUSTOMER), [Removed::Key]);
    assert_eq!(removed(&state([issued(), KeyEvent::CustomerErased { ground: None }]), None, CUSTOMER), []);
}

#[test]
fn a_key_that_other_members_use_loses_the_address_and_every_note() {
    let shared = organization(&[(1, Role::Owner), (2, Role::Member)]);
    let key = state([issued(), assigned(1)]);
    assert_eq!(removed(&key, Some(&shared), CUSTOMER), [Removed::Records(ids(&[CUSTOMER, 10, 210]))]);
}

#[test]
fn a_transferred_key_loses_what_its_former_owner_left_but_not_an_active_site() {
    let transferred =
        KeyEvent::LicenseKeyTransferred { key: record(202), customer: record(203), reason: None };
    let key = state([issued(), provisioned(1, None), activated(LICENSE, 21), transferred]);
    assert_eq!(removed(&key, None, CUSTOMER), [Removed::Records(ids(&[CUSTOMER, 10, 20]))]);
}

#[test]
fn someone_elses_key_loses_only_the_record_with_the_address() {
    assert_eq!(removed(&state([issued()]), None, 30), [Removed::Records(ids(&[30]))]);
}

#[test]
fn a_mistyped_address_may_be_a_strangers_and_so_erases_only_itself() {
    let key = state([issued(), KeyEvent::CustomerAddressCorrected { customer: record(202), reason: None }]);
    assert_eq!(removed(&key, None, CUSTOMER), [Removed::Records(ids(&[CUSTOMER]))]);
    assert_eq!(removed(&key, None, 202), [Removed::Key]);
}

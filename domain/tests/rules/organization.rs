use ledger_domain::Refusal;
use ledger_domain::organization::OrganizationCommand::{Admit, Erase, Remove};
use ledger_domain::organization::OrganizationEvent::{self, *};
use ledger_domain::organization::{Label, Organization, Role};

use crate::given::*;

const LABEL: u8 = 9;
const OWNER: u8 = 1;
const MEMBER: u8 = 2;

fn added(number: u8, role: Role) -> OrganizationEvent {
    MemberAdded { member: record(number), role }
}

fn given_team(later: impl IntoIterator<Item = OrganizationEvent>) -> Given<Organization> {
    let created = OrganizationCreated { label: record(LABEL), namesake: None };
    given([created, added(OWNER, Role::Owner), added(MEMBER, Role::Member)].into_iter().chain(later))
}

#[test]
fn only_an_owner_or_the_brand_admits() {
    let admit =
        |by: Option<u8>| Admit { member: record(3), role: Role::Member, by: by.map(|by| record(by).id) };
    given_team([]).when(admit(None)).then([added(3, Role::Member)]);
    given_team([]).when(admit(Some(OWNER))).then([added(3, Role::Member)]);
    given_team([]).when(admit(Some(MEMBER))).then_refused(Role::Member.require_owner().unwrap_err());
    given_team([MemberRemoved { member_id: record(OWNER).id }])
        .when(admit(Some(OWNER)))
        .then_refused(Refusal::OrganizationNotFound);
}

#[test]
fn admitting_a_member_again_changes_the_role_or_nothing() {
    let (admit, member_id) = (|role| Admit { member: record(MEMBER), role, by: None }, record(MEMBER).id);
    given_team([]).when(admit(Role::Member)).then([]);
    given_team([]).when(admit(Role::Owner)).then([MemberRoleChanged { member_id, role: Role::Owner }]);
    given_team([MemberRemoved { member_id }]).when(admit(Role::Owner)).then([added(MEMBER, Role::Owner)]);
    given_team([MemberErased { member_id }]).when(admit(Role::Owner)).then_refused(Refusal::MemberNotFound);
}

#[test]
fn members_may_leave_but_not_lock_themselves_out() {
    let (owner, member) = (record(OWNER).id, record(MEMBER).id);
    given_team([])
        .when(Remove { member_id: member, by: Some(member) })
        .then([MemberRemoved { member_id: member }]);
    given_team([]).when(Remove { member_id: owner, by: Some(owner) }).then_refused(Refusal::LastOwner);
    given_team([])
        .when(Admit { member: record(OWNER), role: Role::Member, by: Some(owner) })
        .then_refused(Refusal::LastOwner);
    given_team([added(3, Role::Owner)])
        .when(Remove { member_id: owner, by: Some(owner) })
        .then([MemberRemoved { member_id: owner }]);
    given_team([]).when(Remove { member_id: owner, by: None }).then([MemberRemoved { member_id: owner }]);
}

#[test]
fn the_name_is_erased_with_the_last_member_or_the_one_it_is_named_after() {
    let (member_id, name_erased) = (record(OWNER).id, OrganizationNameErased { label_id: record(LABEL).id });
    given_team([]).when(Erase { member_id }).then([MemberErased { member_id }]);
    given_team([MemberErased { member_id }]).when(Erase { member_id }).then([]);
    given_team([MemberRemoved { member_id: record(MEMBER).id }])
        .when(Erase { member_id })
        .then([MemberErased { member_id }, name_erased.clone()]);
    let named_after = OrganizationCreated { label: record(LABEL), namesake: Some(member_id) };
    given::<Organization>([named_after, added(OWNER, Role::Owner), added(MEMBER, Role::Member)])
        .when(Erase { member_id })
        .then([MemberErased { member_id }, name_erased]);
}

#[test]
fn any_name_gives_a_slug() {
    for (name, slug) in [
        (" Acme Corp. ", "acme-corp"),
        ("株式会社", "organization"),
        (&"ab ".repeat(60), &["ab"; 16].join("-")),
    ] {
        assert_eq!(Label::new(name, None).unwrap().slug, slug);
    }
}

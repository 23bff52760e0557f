//! The exact bytes of every event that a release has written. Add lines to these files; never change one.

use std::collections::BTreeSet;

use ledger_domain::brand::{Brand, BrandEvent, StaffRole};
use ledger_domain::bulk::{BulkEvent, BulkJob};
use ledger_domain::key_batch::{BatchEvent, KeyBatch};
use ledger_domain::license_key::{HoldCause, KeyEvent, LicenseKey, Source};
use ledger_domain::organization::{Organization, OrganizationEvent, Role};
use ledger_domain::purchase::{Purchase, PurchaseEvent};
use ledger_domain::search::{Search, SearchEvent};
use ledger_domain::{Digest, Event, Period, Rules, STATE_FORMAT, Status, StoredEvent, Terms};
use strum::VariantNames;

use crate::given::{stored, time};

/// Also checks that every type of event has a line.
fn replay<A: Rules>(lines: &str, types: &[&str]) -> A {
    let mut seen = BTreeSet::new();
    let state = replay_noting(lines, &mut seen);
    assert_eq!(seen, types.iter().copied().collect());
    state
}

/// Also checks that each line is written back as it was read.
fn replay_noting<A: Rules>(lines: &str, seen: &mut BTreeSet<&str>) -> A {
    let mut state = A::default();
    for line in lines.lines() {
        let event = A::Event::read(stored(line)).unwrap();
        assert_eq!(serde_json::to_string(&event).unwrap(), line);
        assert_eq!(event.value.version(), stored(line).version);
        seen.insert(event.value.name());
        state.apply(event);
    }
    state
}

#[test]
fn a_stored_brand_replays() {
    let brand: Brand = replay(include_str!("golden/brand.jsonl"), BrandEvent::VARIANTS);
    let product = brand.product("pro").unwrap();
    assert_eq!(
        (product.name.as_str(), product.terms.seat_limit, product.requires.api_key),
        ("Pro Max", None, true)
    );
    assert_eq!(product.prices[0].amount, "29.99");
    let agency = brand.product("agency").unwrap();
    assert_eq!(
        (agency.software_id(), agency.duration, agency.is_archived),
        (product.id, Some(Period::Years(1)), false)
    );
    assert_eq!((agency.updates_days, agency.trial_days, agency.offline.days), (Some(365), Some(14), 7));
    assert_eq!(agency.answer_days(), Ok(90));
    let seats = ["price_year", "price_life", "price_all"]
        .map(|id| brand.listing(id).unwrap().seats_per_unit(agency, false).limit());
    assert_eq!(seats, [Some(5), None, Some(2)]);
    let keys =
        Vec::from_iter(brand.api_keys.values().map(|key| (key.scope.name(), key.revoked_at.is_some())));
    assert_eq!(
        keys,
        [("brand", false), ("auditor", true), ("product", false), ("support", false), ("auditor", false)]
    );
    assert_eq!(Vec::from_iter(brand.staff.values().map(|member| member.role)), [Some(StaffRole::Support)]);
    assert_eq!(brand.bundle("all").unwrap().name, "Everything");
}

#[test]
fn a_stored_license_key_replays() {
    let mut seen = BTreeSet::new();
    let passed_on: LicenseKey = replay_noting(include_str!("golden/license_key.policies.jsonl"), &mut seen);
    let license = &passed_on.licenses[0];
    assert_eq!((passed_on.was_transferred, license.seats_used(), license.staging_sites), (true, 0, 1));

    let bought: LicenseKey = replay_noting(include_str!("golden/license_key.trial.jsonl"), &mut seen);
    let license = &bought.licenses[0];
    assert_eq!((bought.is_anonymous(), license.is_trial), (false, false));
    assert_eq!(
        [license.expires_at, license.updates_until],
        ["2028-04-09T12:00:00Z", "2028-04-08T12:00:00Z"].map(|end| Some(time(end)))
    );

    let offline: LicenseKey = replay_noting(include_str!("golden/license_key.offline.jsonl"), &mut seen);
    let license = &offline.licenses[0];
    let ends = license.activations.values().map(|active| license.offline_until(active.id, active.at));
    assert_eq!(Vec::from_iter(ends), [Some(time("2027-06-01T12:00:00Z"))]);

    let helped: LicenseKey = replay_noting(include_str!("golden/license_key.support.jsonl"), &mut seen);
    assert_eq!((helped.tenures().len(), helped.notes.len(), helped.licenses[0].source), (1, 1, Source::Gift));

    let code: LicenseKey = replay_noting(include_str!("golden/license_key.code.jsonl"), &mut seen);
    assert!(code.code.unwrap().is_redeemed && !code.is_anonymous());

    let renewed: LicenseKey = replay_noting(include_str!("golden/license_key.grants.jsonl"), &mut seen);
    let sources =
        Vec::from_iter(renewed.licenses[0].grants(&Brand::default()).into_iter().map(|grant| grant.source));
    assert_eq!(sources, [None, Some("cs_1".to_owned()), Some("sub_2".to_owned())]);

    let key: LicenseKey = replay_noting(include_str!("golden/license_key.jsonl"), &mut seen);
    assert_eq!(seen, KeyEvent::VARIANTS.iter().copied().collect());
    let [license] = &key.licenses[..] else { panic!("{key:?}") };
    assert_eq!((license.status(), license.expires_at), (Status::Cancelled, Some(time("2028-06-30"))));
    assert!(key.is_erased());
    let causes = [
        HoldCause::Erasure,
        HoldCause::NonPayment,
        HoldCause::Dispute,
        HoldCause::Refund,
        HoldCause::SubscriptionEnded,
    ];
    assert!(license.holds.keys().eq(&causes));
    assert_eq!(Vec::from_iter(license.activations.keys().map(ToString::to_string)), ["cd".repeat(32)]);
    let (tier, features) = ("AGENCY".to_owned(), vec!["sso".to_owned()]);
    assert_eq!(
        license.terms,
        Terms { seat_limit: Some(25), grace_days: 14, tier, features, allowed_versions: vec![] }
    );
}

#[test]
fn a_stored_batch_replays() {
    let batch: KeyBatch = replay(include_str!("golden/key_batch.jsonl"), BatchEvent::VARIANTS);
    assert_eq!((batch.count, batch.issued, batch.redeemed, batch.withdrawn_at.is_some()), (3, 3, 1, true));
}

#[test]
fn a_stored_bulk_job_replays() {
    let stopped: BulkJob = replay(include_str!("golden/bulk_job.jsonl"), BulkEvent::VARIANTS);
    assert_eq!((stopped.changed, stopped.skipped, stopped.is_due(1)), (98, 2, false));
    for lines in [
        include_str!("golden/bulk_job.terms.jsonl"),
        include_str!("golden/bulk_job.suspend.jsonl"),
        include_str!("golden/bulk_job.resume.jsonl"),
    ] {
        assert!(replay_noting::<BulkJob>(lines, &mut BTreeSet::new()).ended_at.is_some());
    }
}

#[test]
fn a_stored_search_replays() {
    replay::<Search>(include_str!("golden/search.jsonl"), SearchEvent::VARIANTS);
}

#[test]
fn a_stored_organization_replays() {
    let mut seen = BTreeSet::new();
    let invited: Organization =
        replay_noting(include_str!("golden/organization.invitations.jsonl"), &mut seen);
    let roles = Vec::from_iter(invited.members.values().map(|member| (member.role, member.accepted_role)));
    assert_eq!(roles, [(Some(Role::Owner), Some(Role::Owner)), (Some(Role::Owner), Some(Role::Member))]);

    let corrected: Organization =
        replay_noting(include_str!("golden/organization.corrected.jsonl"), &mut seen);
    assert_eq!(
        Vec::from_iter(corrected.members.values().map(|member| member.successor.is_some())),
        [true, false]
    );

    let organization: Organization = replay_noting(include_str!("golden/organization.jsonl"), &mut seen);
    assert_eq!(seen, OrganizationEvent::VARIANTS.iter().copied().collect());
    let members = Vec::from_iter(organization.members.values().map(|member| (member.role, member.is_erased)));
    assert_eq!((organization.label, members), (None, vec![(None, true), (Some(Role::Owner), false)]));
}

#[test]
fn a_role_of_version_1_is_an_invitation_if_a_member_gave_it() {
    let metadata = r#"{"actor":"member:00000000-0000-7000-8000-000000000041"}"#;
    let versions = include_str!("golden/organization.jsonl").lines().map(|line| {
        Organization::read_event(StoredEvent { metadata, ..stored(line) }).unwrap().value.version()
    });
    assert_eq!(Vec::from_iter(versions), ["1", "2", "2", "2", "1", "1", "1"]);
}

#[test]
fn a_stored_purchase_replays() {
    let mut seen = BTreeSet::new();
    let replaced: Purchase = replay_noting(include_str!("golden/purchase.replaced.jsonl"), &mut seen);
    assert!(replaced.buyer.is_some() && !replaced.is_buyer_erased);

    let whole: Purchase = replay_noting(include_str!("golden/purchase.whole.jsonl"), &mut seen);
    assert_eq!((whole.facts.size(), whole.open_alerts().count(), whole.takes_all_items), (7, 6, true));

    let purchase: Purchase = replay_noting(include_str!("golden/purchase.jsonl"), &mut seen);
    assert_eq!(seen, PurchaseEvent::VARIANTS.iter().copied().collect());
    assert_eq!((purchase.stripe_id.as_str(), purchase.facts.size(), purchase.buyer), ("sub_1", 7, None));
    assert_eq!(purchase.latest().unwrap().items[0].quantity, 5);
}

#[test]
fn a_stored_import_replays() {
    let key: LicenseKey =
        replay_noting(include_str!("golden/license_key.imported.jsonl"), &mut BTreeSet::new());
    let license = &key.licenses[0];
    assert_eq!(
        (license.seats_used(), license.staging_sites, license.imported.as_ref().unwrap().variant_id),
        (2, 1, Some(7))
    );
}

/// The encoding stores no names, so a state of another shape could be read as this one without an error.
#[test]
fn the_encoding_of_states_changes_only_with_its_format() {
    fn encoded<A: Rules>(lines: &str) -> Vec<u8> {
        let state: A = replay_noting(lines, &mut BTreeSet::new());
        let bytes = state.encode().unwrap();
        assert!(A::decode(&bytes).unwrap() == state, "a {} changed", A::TYPE);
        bytes
    }
    let states = [
        encoded::<Brand>(include_str!("golden/brand.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.policies.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.offline.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.imported.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.trial.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.code.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.grants.jsonl")),
        encoded::<Purchase>(include_str!("golden/purchase.whole.jsonl")),
        encoded::<LicenseKey>(include_str!("golden/license_key.support.jsonl")),
        encoded::<BulkJob>(include_str!("golden/bulk_job.terms.jsonl")),
        encoded::<KeyBatch>(include_str!("golden/key_batch.jsonl")),
        encoded::<Purchase>(include_str!("golden/purchase.replaced.jsonl")),
        encoded::<Organization>(include_str!("golden/organization.jsonl")),
        encoded::<Purchase>(include_str!("golden/purchase.jsonl")),
    ];

    let digest = Digest::sha256(&[&states.concat()]).to_string();
    assert_eq!(
        (STATE_FORMAT, &digest[..16]),
        (9, "c344d38c97de16c3"),
        "raise STATE_FORMAT, unless only the golden events changed"
    );
}

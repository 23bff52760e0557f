//! Short names for the pieces that the examples are made of.

use cqrs_es::test::{AggregateResultValidator, TestFramework};
use ledger_domain::brand::{self, Brand, BrandCommand, CatalogEntry, Policies, Product, ProductChange};
use ledger_domain::license_key::{
    ActivationRequest, KeyCommand, KeyEvent, LicenseKey, Order, OrderTerms, SeatKind,
};
use ledger_domain::organization::{
    self, Label, Membership, Organization, OrganizationEvent, OrganizationSummary, Role,
};
use ledger_domain::{
    BrandId, Digest, KeyFormat, LicenseId, OrganizationId, Period, PlainDate, ProductId, Refusal, Rules,
    Terms, Timestamp, Timestamped, VaultId, VaultRef,
};
use uuid::Uuid;

pub const LICENSE: LicenseId = license(1);
pub const EARLIER: &str = "2027-01-01T00:00:00Z";
pub const NOW: &str = "2027-06-01T12:00:00.250000Z";

pub fn time(text: &str) -> Timestamp {
    Timestamp::parse(text, PlainDate::LastSecond).unwrap()
}

pub const fn license(number: u8) -> LicenseId {
    LicenseId(Uuid::from_u128(number as u128))
}

pub fn site(number: u8) -> Digest {
    Digest([number; 32])
}

pub fn record(number: u8) -> VaultRef {
    VaultRef { id: VaultId(Uuid::from_u128(number.into())), digest: Digest::default() }
}

pub fn product(number: u8) -> Product {
    Product {
        name: format!("Product {number}"),
        terms: Terms {
            seat_limit: Some(2),
            grace_days: 7,
            tier: format!("TIER-{number}"),
            ..Terms::default()
        },
        duration: Some(Period::Days(365)),
        ..Product::with_defaults(
            ProductId(Uuid::from_u128(number.into())),
            format!("product-{number}"),
            time(EARLIER),
        )
    }
}

/// A product that is software of its own.
pub fn entry(product: Product) -> CatalogEntry {
    CatalogEntry { product, other_editions: Vec::new() }
}

/// License `number` for product `number`.
pub fn order(number: u8, terms: OrderTerms) -> Order {
    Order { license_id: license(number), product: entry(product(number)), terms }
}

/// A brand with these products, numbered from 1.
pub fn brand_with(products: impl IntoIterator<Item = ProductChange>) -> Brand {
    let (mut brand, slug, name) = (Brand::default(), "acme".to_owned(), "Acme".to_owned());
    execute(
        &mut brand,
        BrandCommand::Create { brand_id: BrandId::default(), slug, name, key_format: KeyFormat::Uuid },
    )
    .unwrap();
    for (number, settings) in (1..).zip(products) {
        let Product { id: product_id, slug, .. } = product(number);
        execute(&mut brand, BrandCommand::AddProduct { product_id, slug, settings }).unwrap();
    }
    brand
}

pub fn edition_of(number: u8) -> ProductChange {
    ProductChange { edition_of: Some(Some(product(number).slug)), ..ProductChange::default() }
}

pub fn change_product(brand: &mut Brand, number: u8, change: ProductChange) -> Result<(), Refusal> {
    execute(brand, BrandCommand::ChangeProduct { slug: product(number).slug, change })
}

pub fn execute(brand: &mut Brand, command: BrandCommand) -> Result<(), Refusal> {
    let events = brand::decide(brand, command, time(EARLIER))?;
    events.into_iter().for_each(|event| brand::evolve(brand, event, time(EARLIER)));
    Ok(())
}

pub fn issued() -> KeyEvent {
    KeyEvent::LicenseKeyIssued { key: record(200), customer: record(201) }
}

/// License `number` for product `number`: two seats, seven days' grace.
pub fn provisioned(number: u8, expires_at: Option<&str>) -> KeyEvent {
    let Product { id: product_id, slug: product_slug, terms, .. } = product(number);
    KeyEvent::LicenseProvisioned {
        license_id: license(number),
        product_id,
        product_slug,
        expires_at: expires_at.map(time),
        terms,
        imported: None,
    }
}

pub fn activated(license_id: LicenseId, number: u8) -> KeyEvent {
    KeyEvent::LicenseActivated {
        license_id,
        instance: site(number),
        activation: record(number),
        seat: SeatKind::Paid,
        components: Default::default(),
    }
}

pub fn state(events: impl IntoIterator<Item = KeyEvent>) -> LicenseKey {
    let mut state = LicenseKey::default();
    events.into_iter().for_each(|event| ledger_domain::license_key::evolve(&mut state, event, time(EARLIER)));
    state
}

pub struct Given<A: Rules>(Vec<A::EventValue>);

pub struct Then<A: Rules>(AggregateResultValidator<A>, Timestamp);

pub fn given<A: Rules>(events: impl IntoIterator<Item = A::EventValue>) -> Given<A> {
    Given(events.into_iter().collect())
}

/// An issued key, and then these events.
pub fn given_key(events: impl IntoIterator<Item = KeyEvent>) -> Given<LicenseKey> {
    given([issued()].into_iter().chain(events))
}

impl<A: Rules> Given<A> {
    pub fn when(self, command: A::CommandValue) -> Then<A> {
        self.when_at(NOW, command)
    }

    pub fn when_at(self, at: &str, command: A::CommandValue) -> Then<A> {
        let history = self.0.into_iter().map(|value| Timestamped { at: time(EARLIER), value }).collect();
        Then(
            TestFramework::<A>::with(()).given(history).when(Timestamped { at: time(at), value: command }),
            time(at),
        )
    }
}

impl<A: Rules> Then<A> {
    pub fn then(self, events: impl IntoIterator<Item = A::EventValue>) {
        self.0
            .then_expect_events(events.into_iter().map(|value| Timestamped { at: self.1, value }).collect());
    }

    pub fn then_refused(self, refusal: Refusal) {
        self.0.then_expect_error(refusal);
    }

    pub fn then_invalid(self, expected_field: &str) {
        match self.0.inspect_result() {
            Err(Refusal::InvalidRequest { field, .. }) => assert_eq!(field, expected_field),
            other => panic!("expected {expected_field} to be invalid, but got {other:?}"),
        }
    }
}

pub fn activate(number: u8) -> KeyCommand {
    let request =
        ActivationRequest { instance: site(number), record: record(number), ..ActivationRequest::default() };
    KeyCommand::Activate { license_id: LICENSE, request: Box::new(request), policies: Policies::default() }
}

pub fn organization_id(number: u8) -> OrganizationId {
    OrganizationId(Uuid::from_u128(number.into()))
}

/// With these members, each as the number of their record.
pub fn organization(members: &[(u8, Role)]) -> Organization {
    let mut state = Organization::default();
    let added = members.iter().map(|&(number, role)| OrganizationEvent::MemberAdded {
        member: record(number),
        role,
        by_member: false,
    });
    for event in [OrganizationEvent::OrganizationCreated { label: record(100), namesake: None }]
        .into_iter()
        .chain(added)
    {
        organization::evolve(&mut state, event, time(EARLIER));
    }
    state
}

/// Of organization `number`, as its member of the same number, who was added after it was founded.
pub fn membership(number: u8, role: Role) -> Membership {
    let label = Label::new("Team", None).unwrap();
    let organization = OrganizationSummary { id: organization_id(number), label, created_at: time(EARLIER) };
    Membership { organization, member: record(number).id, role, accepted_role: Some(role) }
}

/// An owner whom another member added.
pub fn invitation(number: u8) -> Membership {
    Membership { accepted_role: None, ..membership(number, Role::Owner) }
}

/// A member whom another has made an owner.
pub fn promotion(number: u8) -> Membership {
    Membership { accepted_role: Some(Role::Member), ..membership(number, Role::Owner) }
}

/// A line of the golden files, as the operator's event.
pub fn stored(payload: &str) -> ledger_domain::StoredEvent<'_> {
    let version = crate::golden_version::version_of(payload);
    ledger_domain::StoredEvent { version, payload, metadata: r#"{"actor":"operator"}"# }
}

pub fn assigned(number: u8) -> KeyEvent {
    KeyEvent::LicenseKeyAssigned { organization_id: organization_id(number) }
}

/// The state as it is after it was stored and loaded.
pub fn reloaded<A: Rules>(state: &A) -> A {
    A::decode(&state.encode().unwrap()).unwrap()
}

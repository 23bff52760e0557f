//! All that a brand holds on a person, as one file.

use std::mem::{replace, take};

use axum::extract::State;
use axum::response::Response;
use ledger_app::customers::{HeldKey, Person, PersonalMembership};
use ledger_app::history::{PersonalActivation, PersonalKey};
use ledger_app::identity::Reader;
use ledger_app::notifications::SentMail;
use ledger_domain::vault::DownloadValue;
use ledger_domain::{KeyId, Refusal, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::customer_in_query;
use super::purchases::Purchase;
use super::schemas::{Order, Time, convert_all};
use super::staff::StaffMember;
use super::status::HeldLicense;
use crate::App;
use crate::download::{Attachment, ChunkSender};
use crate::error::Result;
use crate::extract::{As, Query};

/// Of each kind, such as keys or mails. An export is whole or is refused.
const ITEMS_MAX: u32 = 100_000;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(export_customer))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ExportQuery {
    #[serde(default)]
    #[param(required = true)]
    customer_email: String,
}

#[derive(Serialize, ToSchema)]
struct CustomerExport {
    customer_email: String,
    exported_at: Time,
    /// Those on their present keys, and those that they gave Stripe.
    names: Vec<String>,
    /// Former ones too.
    memberships: Vec<ExportedMembership>,
    /// Those that they paid for.
    purchases: Vec<Purchase>,
    mails: Vec<ExportedMail>,
    license_file_downloads: Vec<ExportedDownload>,
    /// How many trials the address has had.
    trials: usize,
    /// Events that name them and are not applied, as Stripe sent them.
    stripe_events: Vec<String>,
    /// `null` unless they are, or were, on the staff.
    staff: Option<StaffMember>,
    /// Last, since it is streamed.
    license_keys: Vec<ExportedKey>,
}

#[derive(Serialize, ToSchema)]
struct ExportedMembership {
    organization_id: Uuid,
    organization_name: String,
    /// `null` once they have left.
    role: Option<String>,
    added_at: Time,
}

impl From<&PersonalMembership> for ExportedMembership {
    fn from(PersonalMembership { organization, member }: &PersonalMembership) -> Self {
        Self {
            organization_id: organization.id.0,
            organization_name: organization.label.name.clone(),
            role: member.role.map(|role| role.to_string()),
            added_at: Time(member.added_at),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct ExportedMail {
    subject: String,
    /// `sent`, `retrying` or `failed`.
    state: String,
    at: Time,
}

impl From<SentMail> for ExportedMail {
    fn from(SentMail { subject, state, at }: SentMail) -> Self {
        Self { subject, state, at: Time(at) }
    }
}

#[derive(Serialize, ToSchema)]
struct ExportedDownload {
    license_key_id: Uuid,
    ip_address: String,
}

#[derive(Serialize, ToSchema)]
struct ExportedKey {
    id: Uuid,
    /// `owner`, `former_owner`, `member` of its organization, or `corrected_address`, which may have been a mistake for
    /// another person's and so gives nothing of the key.
    relation: &'static str,
    /// Only for its owner.
    key: Option<String>,
    held_from: Option<Time>,
    held_until: Option<Time>,
    /// Theirs, with those that were corrected.
    addresses: Vec<String>,
    names: Vec<String>,
    /// For a former owner, as they left them.
    licenses: Vec<ExportedLicense>,
    /// Those from their time, apart from other members'.
    activations: Vec<ExportedActivation>,
    notes: Vec<DatedText>,
    /// It names neither staff nor other customers, unless a reason or a note does.
    history: Vec<DatedText>,
}

#[derive(Serialize, ToSchema)]
struct ExportedLicense {
    #[serde(flatten)]
    license: HeldLicense,
    #[serde(flatten)]
    order: Order,
}

#[derive(Serialize, ToSchema)]
struct ExportedActivation {
    license_id: Uuid,
    instance_identifier: String,
    #[schema(value_type = Object)]
    metadata: Box<RawValue>,
    activated_at: Time,
    /// `null` unless it was freed in their time.
    deactivated_at: Option<Time>,
}

impl From<PersonalActivation> for ExportedActivation {
    fn from(
        PersonalActivation { license_id, value, activated_at, deactivated_at }: PersonalActivation,
    ) -> Self {
        Self {
            license_id: license_id.0,
            instance_identifier: value.instance_identifier,
            metadata: value.metadata,
            activated_at: Time(activated_at),
            deactivated_at: deactivated_at.map(Time),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct DatedText {
    at: Time,
    text: String,
}

impl ExportedKey {
    fn new(id: KeyId, held: Option<&HeldKey>, part: PersonalKey) -> Self {
        let dated = |at: Timestamp, text| DatedText { at: Time(at), text };
        let license = |(status, order): (_, Option<_>)| ExportedLicense {
            license: HeldLicense::from(status),
            order: order.into(),
        };
        Self {
            id: id.0,
            relation: match held {
                None => "member",
                Some(held) if held.is_theirs() => "owner",
                Some(held) if held.was_corrected() => "corrected_address",
                Some(_) => "former_owner",
            },
            key: part.key,
            held_from: part.held_from.map(Time),
            held_until: part.held_until.map(Time),
            addresses: part.addresses,
            names: part.names,
            licenses: part.licenses.into_iter().map(license).collect(),
            activations: convert_all(part.activations),
            notes: part.notes.into_iter().map(|note| dated(note.written_at, note.text)).collect(),
            history: part.history.into_iter().map(|one| dated(one.event.at, one.undated_summary)).collect(),
        }
    }
}

/// Export a person's data
///
/// All that this brand holds on an address, for a privacy request. It has their time as a key's former owner, and nothing
/// of the next owner's. An unknown address gives empty lists.
#[utoipa::path(
    get, path = "/brands/customers/export", tag = "Licenses", security(("api_key" = [])),
    params(ExportQuery), responses((status = OK, body = CustomerExport))
)]
pub async fn export_customer(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<ExportQuery>,
) -> Result<Response> {
    let person = app.people.find(&reader, customer_in_query(&query.customer_email)?, ITEMS_MAX).await?;
    let shared_keys = app.people.shared_keys(&person, ITEMS_MAX).await?;
    if person.is_cut || shared_keys.len() >= ITEMS_MAX as usize {
        return Err(Refusal::invalid("customer_email")(format!(
            "has more than {ITEMS_MAX} records of one kind"
        ))
        .into());
    }
    let attachment = Attachment {
        content_type: "application/json",
        name: format!("{}-customer.json", reader.brand().slug),
    };
    app.log_downloads.start(attachment, |chunks| send(app.clone(), reader, person, shared_keys, chunks)).await
}

async fn send(
    app: App,
    reader: Reader,
    mut person: Person,
    shared_keys: Vec<KeyId>,
    chunks: ChunkSender,
) -> ledger_store::Result<()> {
    const ENDING: &str = "]\n}";
    let download = |(key, value): &(KeyId, DownloadValue)| ExportedDownload {
        license_key_id: key.0,
        ip_address: value.address.to_string(),
    };
    let without_keys = CustomerExport {
        customer_email: person.email.as_str().to_owned(),
        exported_at: Time(app.clock.now()),
        names: person.names.iter().cloned().collect(),
        memberships: person.memberships.iter().map(ExportedMembership::from).collect(),
        purchases: convert_all(take(&mut person.purchases)),
        mails: convert_all(take(&mut person.mails)),
        license_file_downloads: person.downloads.iter().map(download).collect(),
        trials: person.trials,
        stripe_events: take(&mut person.stripe_payloads),
        staff: person.staff.take().map(StaffMember::from),
        license_keys: Vec::new(),
    };
    chunks.send(serde_json::to_string_pretty(&without_keys)?.trim_end_matches(ENDING).to_owned()).await?;
    let mut keys = Vec::from_iter(person.keys.iter().map(|held| (held.id, Some(held))));
    keys.extend(shared_keys.into_iter().map(|id| (id, None)));
    let mut separator = "\n";
    for (id, held) in keys {
        let part = app.people.part_of_key(&reader, &person, id, held).await?;
        if held.is_some() || !part.history.is_empty() {
            let key = serde_json::to_string_pretty(&ExportedKey::new(id, held, part))?;
            chunks.send(format!("{}{key}", replace(&mut separator, ",\n"))).await?;
        }
    }
    chunks.send(format!("{ENDING}\n")).await
}

//! Each of the console's lists as a CSV file: all its pages, with the fields that the API gives.

use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::billing::InboxState;
use ledger_app::identity::Reader;
use ledger_app::{Page, Pagination};
use ledger_domain::{LicenseId, Refusal};
use ledger_store::Error;
use serde::Serialize;
use serde_json::Value;

use super::{ConsoleSession, audit, licenses, purchases};
use crate::download::{Attachment, ChunkSender};
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::input::Input;
use crate::pages::no_such_page;
use crate::routes::api_keys::ApiKey;
use crate::routes::batches::Batch;
use crate::routes::bulk::BulkJob;
use crate::routes::bundles::Bundle;
use crate::routes::history::Event;
use crate::routes::products::Product;
use crate::routes::purchases::Purchase;
use crate::routes::releases::Release;
use crate::routes::schemas::{Activation, License};
use crate::routes::staff::StaffMember;
use crate::routes::stripe_events::StripeEvent;
use crate::routes::webhooks::Webhook;
use crate::{App, csv_file};

const ROWS_AT_ONCE: u32 = 1_000;

#[derive(Clone, Copy, strum::EnumString, strum::Display)]
#[strum(serialize_all = "kebab-case")]
enum List {
    Licenses,
    Sites,
    BulkJobs,
    Products,
    Bundles,
    Releases,
    Batches,
    Staff,
    ApiKeys,
    Webhooks,
    Purchases,
    StripeEvents,
    Events,
}

pub fn routes() -> Router<App> {
    Router::new().route("/console/csv/{list}", get(download))
}

impl List {
    /// A dot leads into a field's object.
    fn columns(self) -> impl Iterator<Item = &'static str> {
        let columns = match self {
            Self::Licenses => {
                "id license_key_id license_key_str customer_email product.slug status is_valid is_trial expires_at \
                updates_until seats_used seat_limit tier features source order_ref metadata created_at updated_at"
            }
            Self::Sites => "license_id product_slug instance_identifier activated_at is_staging metadata",
            Self::BulkJobs => "id filter action state count changed skipped started_at ended_at",
            Self::Products => {
                "slug name edition_of default_seat_limit duration_days duration_months duration_years updates_days \
                trial_days grace_days tier features archived prices created_at"
            }
            Self::Bundles => "slug name product_slugs prices created_at",
            Self::Releases => {
                "version published_at size_bytes sha256 requires requires_php tested changelog channel rollout_percent"
            }
            Self::Batches => "id name product_slug count redeemed created_at withdrawn_at",
            Self::Staff => "id email role added_at",
            Self::ApiKeys => "id name scope product_slug created_at last_used_at expires_at revoked_at",
            Self::Webhooks => "id url types state created_at",
            Self::Purchases => {
                "id kind status stripe_customer_id license_key_id items payments alerts created_at"
            }
            Self::StripeEvents => "id type state reason received_at",
            Self::Events => "position at type actor actor_name stream_type stream data",
        };
        columns.split(' ')
    }

    async fn page(
        self,
        app: &App,
        reader: &Reader,
        input: &Input,
        cursor: Option<&str>,
    ) -> Result<Page<Value>, Error> {
        let page = || Pagination::new(Some(ROWS_AT_ONCE), cursor);
        match self {
            Self::Licenses => as_json(
                app.license_queries.list(reader, &licenses::filter(input)?, page()?).await?.page,
                License::from,
            ),
            Self::Sites => {
                let license = input.text("license_id").parse().map_err(|_| Refusal::LicenseNotFound)?;
                as_json(
                    app.license_queries.get(reader, LicenseId(license), page()?).await?.1,
                    Activation::from,
                )
            }
            Self::BulkJobs => as_json(app.bulk_jobs.list(reader, page()?).await?, BulkJob::from),
            Self::Products => as_json(reader.products(page()?), |product| Product::new(product, reader)),
            Self::Bundles => as_json(reader.bundles(page()?)?, Bundle::from),
            Self::Releases => {
                as_json(app.releases.list(reader, input.text("product_slug"), page()?).await?, Release::from)
            }
            Self::Batches => as_json(app.batches.list(reader, page()?).await?, Batch::from),
            Self::Staff => as_json(app.staff.list(reader, page()?).await?, StaffMember::from),
            Self::ApiKeys => as_json(app.api_keys.list(reader, page()?).await?, ApiKey::from),
            Self::Webhooks => as_json(app.webhooks.list(reader, page()?).await?, Webhook::from),
            Self::Purchases => as_json(
                app.purchase_queries.list(reader, purchases::filter(input)?, page()?).await?,
                Purchase::from,
            ),
            Self::StripeEvents => {
                let state =
                    if input.is_set("dismissed") { InboxState::Dismissed } else { InboxState::Unapplied };
                as_json(app.stripe_inbox.list(reader, Some(state), page()?).await?, StripeEvent::from)
            }
            Self::Events => {
                let from = cursor.and_then(|from| from.parse().ok()).unwrap_or(0);
                let feed = app.history.feed(reader, from, Some(ROWS_AT_ONCE), audit::filter(input)?).await?;
                let (items, next_cursor) = (
                    Event::all(app, reader, feed.events).await?,
                    feed.next_from.map(|from| from.to_string()),
                );
                as_json(Page { items, next_cursor }, |event| event)
            }
        }
    }

    async fn send(self, app: App, reader: Reader, input: Input, chunks: ChunkSender) -> Result<(), Error> {
        let mut rows =
            vec![Vec::from_iter(self.columns().map(|column| Value::from(column.replace('.', "_"))))];
        let mut cursor = None;
        loop {
            let page = self.page(&app, &reader, &input, cursor.as_deref()).await?;
            for item in page.items {
                let field = |column: &str| {
                    column.split('.').try_fold(&item, |object, name| object.get(name)).cloned()
                };
                let cell = |column| {
                    field(column).ok_or_else(|| Error::Internal(format!("{self} have no field {column}")))
                };
                rows.push(self.columns().map(cell).collect::<Result<_, _>>()?);
            }
            chunks.send(csv_file::lines(rows.drain(..))?).await?;
            let Some(next) = page.next_cursor else { return Ok(()) };
            cursor = Some(next);
        }
    }
}

fn as_json<View, Schema: Serialize>(
    page: Page<View>,
    schema: impl Fn(View) -> Schema,
) -> Result<Page<Value>, Error> {
    let items =
        page.items.into_iter().map(|view| serde_json::to_value(schema(view))).collect::<Result<_, _>>()?;
    Ok(Page { items, next_cursor: page.next_cursor })
}

async fn download(session: ConsoleSession, Segment(name): Segment) -> Result<Response> {
    let list: List = name.parse().map_err(|_| no_such_page())?;
    let (app, reader, input) = (session.app.clone(), session.reader.clone(), session.input.clone());
    let attachment = Attachment {
        content_type: csv_file::CONTENT_TYPE,
        name: format!("{}-{list}.csv", reader.brand().slug),
    };
    session.app.log_downloads.start(attachment, |chunks| list.send(app, reader, input, chunks)).await
}

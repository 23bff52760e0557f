//! Routes that provision licenses: one, or a whole order on one key.

use axum::extract::State;
use ledger_app::identity::Agent;
use ledger_app::licensing::{NewOrder, OrderDetails, OrderItem};
use ledger_domain::license_key::{OrderTerms, Source};
use ledger_domain::vault::OrderValue;
use ledger_domain::{Email, KeyText, Metadata, OrganizationId, Refusal, TermsChange};
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::license_keys::LicenseKey;
use super::limits::{End, Seats};
use super::schemas::License;
use super::{Created, created};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, RateLimitAddress};
use crate::key_lookup::PresentedKey;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_license_key)).routes(routes!(provision_license))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"customer_email": "buyer@example.com", "product_slug": "seo-pro", "seat_limit": 5}))]
struct NewLicense {
    /// Required, except within an order that names the customer.
    #[schema(value_type = Option<String>)]
    customer_email: Option<Email>,
    customer_name: Option<String>,
    product_slug: String,
    /// Adds the license to this key of the same customer, or converts the key's trial.
    #[schema(value_type = Option<String>)]
    license_key: Option<KeyText>,
    /// Gives the key, with all its licenses, to this organization.
    organization_id: Option<Uuid>,
    expires_at: Option<End>,
    updates_until: Option<End>,
    seat_limit: Option<Seats>,
    features: Option<Vec<String>>,
    allowed_versions: Option<Vec<String>>,
    /// Your own name for the order, by which the list and the desk find it. It need not be unique.
    order_ref: Option<String>,
    /// `sale`, which is the default, `gift`, `trial`, `code` or `import`. It changes no term.
    #[schema(value_type = Option<String>)]
    source: Option<Source>,
    /// Any object of up to 16 KiB. Like the two above, it is never shown to an installed product or a customer.
    #[schema(value_type = Option<Object>)]
    metadata: Option<Metadata>,
}

impl NewLicense {
    fn split(self) -> (Recipient, OrderItem) {
        let Self {
            customer_email,
            product_slug,
            license_key,
            organization_id,
            features,
            allowed_versions,
            customer_name,
            order_ref,
            source,
            metadata,
            ..
        } = self;
        let seat_limit = self.seat_limit.map(|seats| seats.0.limit());
        let terms = OrderTerms {
            expires_at: self.expires_at.map(|end| end.0),
            updates_until: self.updates_until.map(|end| end.0),
            changes: TermsChange { seat_limit, features, allowed_versions, ..TermsChange::default() },
        };
        let details = OrderDetails { source, value: OrderValue { order_ref, metadata } };
        (
            Recipient { customer_email, customer_name, license_key, organization_id },
            OrderItem { product_slug, terms, details },
        )
    }
}

/// Whom an order is for, as far as it or one of its items says.
struct Recipient {
    customer_name: Option<String>,
    customer_email: Option<Email>,
    license_key: Option<KeyText>,
    organization_id: Option<Uuid>,
}

impl Recipient {
    fn merge(self, other: Self) -> Result<Self, Refusal> {
        Ok(Self {
            customer_email: agreed(
                "customer_email",
                [self.customer_email, other.customer_email],
                Email::folded,
            )?,
            customer_name: agreed("customer_name", [self.customer_name, other.customer_name], String::clone)?,
            license_key: agreed("license_key", [self.license_key, other.license_key], |key| {
                key.as_str().to_owned()
            })?,
            organization_id: agreed(
                "organization_id",
                [self.organization_id, other.organization_id],
                Uuid::to_string,
            )?,
        })
    }

    async fn order<Items>(
        self,
        app: &App,
        agent: &Agent,
        address: RateLimitAddress,
        items: Items,
    ) -> Result<NewOrder<Items>> {
        let customer_email =
            self.customer_email.ok_or_else(|| ApiError::invalid("customer_email", "is required"))?;
        let key = match &self.license_key {
            Some(key) => Some(
                app.look_up_key(PresentedKey { holder: &agent.as_holder(), address, key, instance: None })
                    .await?,
            ),
            None => None,
        };
        let (customer_name, organization_id) = (self.customer_name, self.organization_id.map(OrganizationId));
        Ok(NewOrder { customer_name, key, organization_id, ..NewOrder::of(customer_email, items) })
    }
}

fn agreed<T>(field: &str, values: [Option<T>; 2], compared: fn(&T) -> String) -> Result<Option<T>, Refusal> {
    match values {
        [Some(one), Some(other)] if compared(&one) != compared(&other) => Err(Refusal::invalid(field)(
            "differs from the rest of the order, which goes on one key".to_owned(),
        )),
        [one, other] => Ok(one.or(other)),
    }
}

/// Provision a license
///
/// A term that is absent or `null` is the product's. 404 `PRODUCT_NOT_FOUND`; 409 `PRODUCT_ARCHIVED`, or
/// `LICENSE_ALREADY_EXISTS` if the key has a license for any edition of the product. A trial on the key is converted.
#[utoipa::path(
    post, path = "/brands/licenses", tag = "Licenses", security(("api_key" = [])),
    request_body = NewLicense, responses((status = CREATED, body = License))
)]
async fn provision_license(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    Body(new): Body<NewLicense>,
) -> Result<Created<License>> {
    let (recipient, item) = new.split();
    Ok(created(app.licenses.provision(&agent, recipient.order(&app, &agent, address, item).await?).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"customer_email": "buyer@example.com", "licenses": [{"product_slug": "seo-pro"}]}))]
struct NewLicenseKey {
    /// Required, unless an item of `licenses` has it.
    #[schema(value_type = Option<String>)]
    customer_email: Option<Email>,
    customer_name: Option<String>,
    /// From 1 to 100 licenses to put on the key.
    licenses: Option<Vec<NewLicense>>,
    /// Puts a license for each of the bundle's products on the key.
    bundle_slug: Option<String>,
    /// Puts them on this key of the same customer, instead of a new one.
    #[schema(value_type = Option<String>)]
    license_key: Option<KeyText>,
    /// Gives the key, with all its licenses, to this organization.
    organization_id: Option<Uuid>,
    /// This and the next two are for each license that does not have its own.
    order_ref: Option<String>,
    #[schema(value_type = Option<String>)]
    source: Option<Source>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Metadata>,
}

/// Create a license key, or provision a whole order
///
/// Makes all of `licenses`, or of the bundle's, or none if one is refused. Without either, the key has no license yet.
#[utoipa::path(
    post, path = "/brands/license-keys", tag = "Licenses", security(("api_key" = [])),
    request_body = NewLicenseKey, responses((status = CREATED, body = LicenseKey))
)]
async fn create_license_key(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    Body(new): Body<NewLicenseKey>,
) -> Result<Created<LicenseKey>> {
    let NewLicenseKey {
        customer_email,
        customer_name,
        license_key,
        organization_id,
        order_ref,
        source,
        metadata,
        ..
    } = new;
    let for_licenses = [
        ("organization_id", organization_id.is_some()),
        ("license_key", license_key.is_some()),
        ("order_ref", order_ref.is_some()),
        ("source", source.is_some()),
        ("metadata", metadata.is_some()),
    ];
    let mut recipient = Recipient { customer_email, customer_name, license_key, organization_id };
    let details = OrderDetails { source, value: OrderValue { order_ref, metadata } };
    let (key, licenses) = match (new.licenses, new.bundle_slug) {
        (Some(_), Some(_)) => {
            return Err(ApiError::invalid("bundle_slug", "contradicts licenses; give only one"));
        }
        (Some(licenses), None) => {
            let mut items = Vec::new();
            for (index, (named, item)) in licenses.into_iter().map(NewLicense::split).enumerate() {
                recipient = recipient.merge(named).map_err(|refusal| refusal.within("licenses", index))?;
                items.push(item);
            }
            let order = recipient.order(&app, &agent, address, items).await?;
            app.licenses.provision_all(&agent, NewOrder { details, ..order }).await?
        }
        (None, Some(slug)) => {
            let order = recipient.order(&app, &agent, address, slug).await?;
            app.licenses.provision_bundle(&agent, NewOrder { details, ..order }).await?
        }
        (None, None) => {
            if let Some((field, _)) = for_licenses.into_iter().find(|(_, is_given)| *is_given) {
                return Err(ApiError::invalid(field, "goes only with licenses or bundle_slug"));
            }
            (
                app.licenses.issue_key(&agent, recipient.order(&app, &agent, address, ()).await?).await?,
                Vec::new(),
            )
        }
    };
    Ok(created(LicenseKey::new(key, licenses)))
}

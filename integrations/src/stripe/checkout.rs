//! Links to Stripe's own pages: Checkout and the billing portal.

use std::collections::HashMap;

use ledger_app::billing::Payer;
use ledger_app::customers::Customer;
use ledger_domain::brand::{BillingSettings, Brand};
use ledger_domain::purchase::{Offer, Quantity};
use ledger_domain::{KeyId, Refusal};
use ledger_store::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stripe_billing::billing_portal_session::CreateBillingPortalSession;
use stripe_checkout::CheckoutSessionMode;
use stripe_checkout::checkout_session::{
    CreateCheckoutSession, CreateCheckoutSessionAutomaticTax, CreateCheckoutSessionCustomerCreation,
    CreateCheckoutSessionCustomerUpdate, CreateCheckoutSessionCustomerUpdateAddress,
    CreateCheckoutSessionCustomerUpdateName, CreateCheckoutSessionLineItems,
    CreateCheckoutSessionSubscriptionData, CreateCheckoutSessionTaxIdCollection,
};
use url::Url;

use super::Billing;
use super::client::unreadable;

const URL_BYTES_MAX: usize = 2_048;

pub struct NewCheckout {
    /// Price ids, each with its quantity.
    pub items: Vec<(String, Quantity)>,
    /// The key that the purchase is to go on.
    pub key: Option<KeyId>,
    pub success_url: String,
    pub cancel_url: Option<String>,
}

/// A page at Stripe to send the customer to.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub id: String,
    pub url: String,
}

impl NewCheckout {
    fn offers(&self, brand: &Brand) -> Result<Vec<Offer>, Refusal> {
        check_url("success_url", Some(&self.success_url))?;
        check_url("cancel_url", self.cancel_url.as_deref())?;
        brand.offers(&self.items)
    }
}

impl Billing {
    /// Refuses all that would not depend on the buyer's organization, so that none is founded for a checkout in vain.
    pub async fn check_checkout(&self, customer: &Customer, new: &NewCheckout) -> Result<()> {
        let brand = self.brand_with_prices(&customer.brand().slug).await?;
        let offers = new.offers(&brand)?;
        if let Some(key) = new.key {
            self.subscriptions.require_key_takes(key, (customer.email(), None), &brand, &offers).await?;
        }
        self.client(&brand.slug).await.map(drop)
    }

    pub async fn checkout(&self, payer: &Payer, new: NewCheckout) -> Result<Session> {
        let action = async {
            let brand = self.brand_with_prices(&payer.customer.brand().slug).await?;
            let offers = new.offers(&brand)?;
            let is_sale = offers.iter().all(|offer| offer.is_sale);
            if !is_sale {
                self.subscriptions.require_none_live(payer).await?;
            }
            if let Some(key) = new.key {
                self.subscriptions
                    .require_key_takes(
                        key,
                        (payer.customer.email(), Some(payer.organization)),
                        &brand,
                        &offers,
                    )
                    .await?;
            }
            let (client, key) = (self.client(&brand.slug).await?, payer.action_id());
            let request = with_settings(checkout_request(payer, &offers, &new), brand.billing);
            if let Some(customer) = self.subscriptions.stripe_customer(payer).await? {
                match client.change(&for_customer(request.clone(), customer, brand.billing), &key).await {
                    // The customer was deleted at Stripe since the last purchase, so create a new one.
                    Err(failure) if failure.is_missing("customer") => {}
                    outcome => return session(&outcome?),
                }
            }
            let mut request = request.customer_email(payer.customer.email().as_str());
            if is_sale {
                request = request.customer_creation(CreateCheckoutSessionCustomerCreation::Always);
            }
            session(&client.change(&request, &format!("{key}-new-customer")).await?)
        };
        self.subscriptions.run_stripe_action(payer, action).await
    }

    /// Without a `return_url`, the portal leads back to where its settings say.
    pub async fn portal(&self, payer: &Payer, return_url: Option<String>) -> Result<Session> {
        check_url("return_url", return_url.as_deref())?;
        let action = async {
            let client = self.client(&payer.customer.brand().slug).await?;
            let customer =
                self.subscriptions.stripe_customer(payer).await?.ok_or(Refusal::SubscriptionNotFound)?;
            let mut request = CreateBillingPortalSession::new().customer(customer);
            if let Some(url) = return_url {
                request = request.return_url(url);
            }
            session(&client.change(&request, &payer.action_id()).await?)
        };
        self.subscriptions.run_stripe_action(payer, action).await
    }
}

fn checkout_request(payer: &Payer, offers: &[Offer], new: &NewCheckout) -> CreateCheckoutSession {
    let organization = payer.organization.to_string();
    let mut metadata = HashMap::from([("organization_id".to_owned(), organization.clone())]);
    metadata.extend(new.key.map(|key| ("license_key_id".to_owned(), key.to_string())));
    let item = |offer: &Offer| CreateCheckoutSessionLineItems {
        price: Some(offer.price_id.clone()),
        quantity: Some(offer.quantity.into()),
        ..CreateCheckoutSessionLineItems::new()
    };
    let mut request = CreateCheckoutSession::new()
        .line_items(Vec::from_iter(offers.iter().map(item)))
        .client_reference_id(organization)
        .success_url(&new.success_url);
    if let Some(url) = &new.cancel_url {
        request = request.cancel_url(url);
    }
    if offers.iter().all(|offer| offer.is_sale) {
        if let [Offer { is_bundle: false, slug, .. }] = offers {
            metadata.insert("product_slug".to_owned(), slug.clone());
        }
        return request.mode(CheckoutSessionMode::Payment).metadata(metadata);
    }
    let subscription = CreateCheckoutSessionSubscriptionData {
        metadata: Some(metadata.clone()),
        ..CreateCheckoutSessionSubscriptionData::new()
    };
    request.mode(CheckoutSessionMode::Subscription).metadata(metadata).subscription_data(subscription)
}

fn with_settings(mut request: CreateCheckoutSession, settings: BillingSettings) -> CreateCheckoutSession {
    if settings.automatic_tax {
        request = request.automatic_tax(CreateCheckoutSessionAutomaticTax::new(true));
    }
    if settings.collect_tax_ids {
        request = request.tax_id_collection(CreateCheckoutSessionTaxIdCollection::new(true));
    }
    if settings.promotion_codes {
        request = request.allow_promotion_codes(true);
    }
    request
}

/// For a customer that it has already, Stripe works out tax or takes a tax id only if it may save the address and the
/// company's name that are entered.
fn for_customer(
    request: CreateCheckoutSession,
    customer: String,
    settings: BillingSettings,
) -> CreateCheckoutSession {
    let request = request.customer(customer);
    if !settings.automatic_tax && !settings.collect_tax_ids {
        return request;
    }
    request.customer_update(CreateCheckoutSessionCustomerUpdate {
        address: Some(CreateCheckoutSessionCustomerUpdateAddress::Auto),
        name: settings.collect_tax_ids.then_some(CreateCheckoutSessionCustomerUpdateName::Auto),
        ..CreateCheckoutSessionCustomerUpdate::new()
    })
}

fn session(response: &Value) -> Result<Session> {
    let text = |key| {
        response[key].as_str().map(str::to_owned).ok_or_else(|| unreadable(format!("{key} is missing")))
    };
    Ok(Session { id: text("id")?, url: text("url")? })
}

/// The text goes to Stripe as it is, since parsing would escape the placeholder `{CHECKOUT_SESSION_ID}`.
fn check_url(field: &str, text: Option<&str>) -> Result<(), Refusal> {
    let is_web = |text: &str| {
        text.len() <= URL_BYTES_MAX
            && !text.contains(|c: char| c.is_whitespace() || c.is_control())
            && (text.starts_with("https://") || text.starts_with("http://"))
            && Url::parse(text).is_ok()
    };
    if text.is_none_or(is_web) {
        return Ok(());
    }
    Err(Refusal::invalid(field)(format!("must be an http or https URL of at most {URL_BYTES_MAX} bytes")))
}

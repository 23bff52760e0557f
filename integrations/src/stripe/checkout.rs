//! Links to Stripe's own pages: Checkout and the billing portal.

use std::collections::HashMap;

use ledger_app::billing::Payer;
use ledger_domain::purchase::{Offer, Quantity};
use ledger_domain::{KeyId, Refusal};
use ledger_store::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stripe_billing::billing_portal_session::CreateBillingPortalSession;
use stripe_checkout::CheckoutSessionMode;
use stripe_checkout::checkout_session::{
    CreateCheckoutSession, CreateCheckoutSessionCustomerCreation, CreateCheckoutSessionLineItems,
    CreateCheckoutSessionSubscriptionData,
};
use url::Url;

use super::Billing;
use super::client::unreadable;

const URL_BYTES_MAX: usize = 2_048;

pub struct NewCheckout {
    pub price_id: String,
    pub quantity: Quantity,
    /// The key of a trial that the purchase is to convert.
    pub trial_key: Option<KeyId>,
    pub success_url: String,
    pub cancel_url: Option<String>,
}

/// A page at Stripe to send the customer to.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub id: String,
    pub url: String,
}

impl Billing {
    pub async fn checkout(&self, payer: &Payer, new: NewCheckout) -> Result<Session> {
        check_url("success_url", Some(&new.success_url))?;
        check_url("cancel_url", new.cancel_url.as_deref())?;
        let action = async {
            let brand = self.brand_with_prices(&payer.customer.brand().slug).await?;
            let is_subscribed = self.subscriptions.live(payer).await?.is_some();
            let offer = brand.offer(&new.price_id, new.quantity, is_subscribed)?;
            let (client, key) = (self.client(&brand.slug).await?, payer.action_id());
            if let Some(customer) = self.subscriptions.stripe_customer(payer).await? {
                match client.change(&checkout_request(payer, &offer, &new).customer(customer), &key).await {
                    // The customer was deleted at Stripe since the last purchase, so create a new one.
                    Err(failure) if failure.is_missing("customer") => {}
                    outcome => return session(&outcome?),
                }
            }
            let mut request =
                checkout_request(payer, &offer, &new).customer_email(payer.customer.email().as_str());
            if offer.is_sale {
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

fn checkout_request(payer: &Payer, offer: &Offer, new: &NewCheckout) -> CreateCheckoutSession {
    let organization = payer.organization.to_string();
    let mut metadata = HashMap::from([("organization_id".to_owned(), organization.clone())]);
    metadata.extend(new.trial_key.map(|key| ("license_key_id".to_owned(), key.to_string())));
    let item = CreateCheckoutSessionLineItems {
        price: Some(offer.price_id.clone()),
        quantity: Some(offer.quantity.into()),
        ..CreateCheckoutSessionLineItems::new()
    };
    let mut request = CreateCheckoutSession::new()
        .line_items(vec![item])
        .client_reference_id(organization)
        .success_url(&new.success_url);
    if let Some(url) = &new.cancel_url {
        request = request.cancel_url(url);
    }
    if offer.is_sale {
        metadata.extend((!offer.is_bundle).then(|| ("product_slug".to_owned(), offer.slug.clone())));
        return request.mode(CheckoutSessionMode::Payment).metadata(metadata);
    }
    let subscription = CreateCheckoutSessionSubscriptionData {
        metadata: Some(metadata.clone()),
        ..CreateCheckoutSessionSubscriptionData::new()
    };
    request.mode(CheckoutSessionMode::Subscription).metadata(metadata).subscription_data(subscription)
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

//! What each notification says.

use ledger_app::licensing::LicenseView;
use ledger_app::notifications::Notification;
use ledger_domain::brand::Brand;
use ledger_domain::notification::NotificationKind;
use ledger_domain::{Email, Timestamp};

use super::{Block, Mail, MailContent};

pub(super) fn render(
    kind: NotificationKind,
    Notification { brand, to, license, expires_without_payment }: Notification,
) -> Mail {
    let Some(LicenseView { license, product, key, .. }) = license else { return failed_checkout(&brand, to) };
    let (product, paragraph) = (product.name, |text: String| Block::Paragraph(text));
    let renews = license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew);
    let (subject, blocks) = match kind {
        NotificationKind::Key | NotificationKind::RotatedKey => {
            let seats = match license.terms.seat_limit {
                Some(1) => "1 seat".to_owned(),
                Some(seats) => format!("{seats} seats"),
                None => "unlimited seats".to_owned(),
            };
            let term = license.expires_at.map_or("does not expire".to_owned(), |expiry| {
                format!("{} on {}", if renews { "renews" } else { "expires" }, day(expiry))
            });
            let mut blocks = vec![
                paragraph(format!(
                    "Here is your {} key for {product}:",
                    if license.is_trial { "trial" } else { "license" }
                )),
                Block::Code(key),
                paragraph(format!(
                    "It has {seats} and {term}. Keep it private: whoever has it can use your seats."
                )),
            ];
            let updates =
                |end| paragraph(format!("It gets the releases that are published until {}.", day(end)));
            blocks.extend(license.updates_until.filter(|_| !renews).map(updates));
            let replaces = "It replaces an earlier key, which has stopped working. Enter this one wherever that was in use.";
            blocks.extend((kind == NotificationKind::RotatedKey).then(|| paragraph(replaces.to_owned())));
            (format!("Your license key for {product}"), blocks)
        }
        NotificationKind::FailedPayment | NotificationKind::FailedCheckout => {
            let until = license
                .standing()
                .usable_until()
                .filter(|_| expires_without_payment)
                .map(|last| format!(" Without it, your license is usable only until {}.", day(last)));
            let blocks = vec![
                paragraph(format!(
                    "The payment for your subscription to {product} did not go through.{}",
                    until.unwrap_or_default()
                )),
                paragraph(
                    "Please check your payment method. Your key stays the same, and whatever this payment was to add is yours \
                     once it is made.".to_owned(),
                ),
            ];
            (format!("Your payment for {product} failed"), blocks)
        }
        NotificationKind::Expiry if license.is_trial => {
            let ending = format!(
                "Your trial of {product} ends on {}",
                license.expires_at.map(day).unwrap_or_default()
            );
            let advice = "If you buy it with the trial's key, that key and your seats stay as they are.";
            (ending.clone(), vec![paragraph(format!("{ending}.")), paragraph(advice.to_owned())])
        }
        NotificationKind::Expiry => {
            let expiry = license.expires_at.map(day).unwrap_or_default();
            let blocks = vec![
                paragraph(format!(
                    "Your license for {product} expires on {expiry}, and will not renew by itself."
                )),
                paragraph("If you renew it, your key and your seats stay as they are.".to_owned()),
            ];
            (format!("Your license for {product} expires on {expiry}"), blocks)
        }
    };
    MailContent { brand: &brand, subject, blocks }.render(to)
}

fn failed_checkout(brand: &Brand, to: Email) -> Mail {
    let blocks = vec![
        Block::Paragraph(format!(
            "The payment for your order from {} did not go through, so the order gave you no license.",
            brand.name
        )),
        Block::Paragraph("To get it, please order again, with another payment method.".to_owned()),
    ];
    MailContent { brand, subject: format!("Your payment to {} failed", brand.name), blocks }.render(to)
}

fn day(instant: Timestamp) -> String {
    chrono::DateTime::from(instant).date_naive().to_string()
}

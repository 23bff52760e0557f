//! Mail to customers: over SMTP, or as files where no server is set.

mod content;
mod folder;
mod notifier;
mod outbox;
mod smtp;

use std::path::Path;

use ledger_domain::{BrandId, Email};
use lettre::message::{Mailbox, MultiPart};
use lettre::{Address, Message};
use uuid::Uuid;

pub use content::{Block, MailContent};
pub use outbox::{Outbox, OutboxPermit, OutboxWorker};

/// The default sender of mail that is written to files. SMTP needs a real one.
const DEFAULT_FILE_SENDER: &str = "license-ledger <license-ledger@localhost>";

/// A rendered mail; see [`MailContent::render`].
#[derive(Clone)]
pub struct Mail {
    /// The recipient's brand, by which an erasure finds the mail's file.
    pub brand: BrandId,
    pub to: Email,
    pub subject: String,
    pub text: String,
    pub html: String,
}

/// Its message never holds an address, so it may be logged.
#[derive(Debug, thiserror::Error)]
pub enum MailError {
    /// This mail will never be accepted.
    #[error("{0}")]
    Permanent(String),
    /// A retry may succeed, perhaps after the operator corrects a setting.
    #[error("{0}")]
    Transient(String),
}

#[derive(Debug, thiserror::Error)]
#[error("{setting}: {problem}")]
pub struct BadSetting {
    pub setting: &'static str,
    pub problem: String,
}

#[derive(Clone)]
pub struct Mailer {
    from: Mailbox,
    server: Option<smtp::Server>,
    folder: folder::Folder,
}

impl Mailer {
    /// Checks the settings, but does not connect.
    pub fn new(smtp_url: Option<&str>, from: Option<&str>, data_dir: &Path) -> Result<Self, BadSetting> {
        let server = smtp_url.map(smtp::Server::from_url).transpose();
        let server = server.map_err(|problem| BadSetting { setting: "SMTP_URL", problem })?;
        let from =
            from.or(server.is_none().then_some(DEFAULT_FILE_SENDER)).and_then(|from| from.parse().ok());
        let from = from.ok_or_else(|| BadSetting {
            setting: "LEDGER_MAIL_FROM",
            problem: "must be a sender such as `Acme <licenses@example.com>`".to_owned(),
        })?;
        Ok(Self { from, server, folder: folder::Folder::in_data_dir(data_dir) })
    }

    /// Makes one attempt, of at most 30 seconds.
    pub async fn send(&self, mail: Mail) -> Result<(), MailError> {
        let file_tag = folder::tag(mail.brand, &mail.to);
        let sent = match (self.message(mail), &self.server) {
            (Err(error), _) => Err(error),
            (Ok(message), Some(server)) => server.send(message).await,
            (Ok(message), None) => self.folder.write(file_tag, message.formatted()).await,
        };
        let result = match &sent {
            Ok(()) => "sent",
            Err(MailError::Permanent(_)) => "refused",
            Err(MailError::Transient(_)) => "failed",
        };
        metrics::counter!("ledger_mails_total", "result" => result).increment(1);
        sent
    }

    /// Deletes the files of a brand's mails to an address.
    pub async fn delete_files(&self, brand: BrandId, email: &Email) -> Result<(), MailError> {
        self.folder.remove(folder::tag(brand, email)).await
    }

    fn message(&self, Mail { to, subject, text, html, .. }: Mail) -> Result<Message, MailError> {
        let to =
            address(&to).ok_or_else(|| MailError::Permanent("the address cannot receive mail".to_owned()))?;
        Message::builder()
            // lettre does not escape `=?`, which a mail client would decode as an encoded word.
            .subject(subject.replace(char::is_control, " ").replace("=?", "= ?"))
            .from(self.from.clone())
            .to(to.into())
            .message_id(Some(format!("<{}@{}>", Uuid::new_v4().simple(), self.from.email.domain())))
            .multipart(MultiPart::alternative_plain_html(text, html))
            .map_err(|error| MailError::Permanent(format!("cannot compose the mail: {error}")))
    }
}

/// Converts the host to punycode, which every mail server accepts.
fn address(email: &Email) -> Option<Address> {
    let (user, host) = email.as_str().split_once('@')?;
    Address::new(user, idna::domain_to_ascii(host).ok()?).ok()
}

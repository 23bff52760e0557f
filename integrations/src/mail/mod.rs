//! Mail to customers: over SMTP, or as files where no server is set.

mod content;
mod folder;
mod meters;
mod notification;
mod notifier;
mod outbox;
mod smtp;
mod smtp_url;

use std::path::Path;
use std::sync::Arc;

use ledger_domain::{BrandId, Email};
use lettre::message::{Mailbox, MultiPart};
use lettre::{Address, Message};
use uuid::Uuid;

pub use content::{Block, MailContent};
pub use outbox::{Outbox, OutboxPermit};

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
    /// The recipient's address cannot receive mail.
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
    server: Option<Arc<smtp::Server>>,
    folder: folder::Folder,
}

impl Mailer {
    /// Checks the settings, but does not connect.
    pub fn new(smtp_url: Option<&str>, from: Option<&str>, data_dir: &Path) -> Result<Self, BadSetting> {
        let url = smtp_url.map(smtp_url::SmtpUrl::parse).transpose();
        let url = url.map_err(|problem| BadSetting { setting: "SMTP_URL", problem })?;
        let from = from.or(url.is_none().then_some(DEFAULT_FILE_SENDER)).and_then(sender);
        let from = from.ok_or_else(|| BadSetting {
            setting: "LEDGER_MAIL_FROM",
            problem: "must be a sender such as `Acme <licenses@example.com>`".to_owned(),
        })?;
        let server = url.map(|url| Arc::new(smtp::Server::new(url, from.email.clone())));
        Ok(Self { from, server, folder: folder::Folder::in_data_dir(data_dir) })
    }

    /// Makes one attempt, of at most 30 seconds.
    pub async fn send(&self, mail: Mail) -> Result<(), MailError> {
        let sent = self.attempt(mail).await;
        let result = match &sent {
            Ok(()) => "sent",
            Err(MailError::Permanent(_)) => "refused",
            Err(MailError::Transient(_)) => "failed",
        };
        meters::attempts(result).increment(1);
        sent
    }

    /// Deletes the files of a brand's mails to an address.
    pub async fn delete_files(&self, brand: BrandId, email: &Email) -> Result<(), MailError> {
        self.folder.remove(folder::tag(brand, email)).await
    }

    async fn attempt(&self, Mail { brand, to, subject, text, html }: Mail) -> Result<(), MailError> {
        let recipient = address(to.as_str())
            .ok_or_else(|| MailError::Permanent("the address cannot receive mail".to_owned()))?;
        let message = self.message(recipient.clone(), &subject, text, html)?.formatted();
        match &self.server {
            Some(server) => server.send(&recipient, &message).await,
            None => self.folder.write(folder::tag(brand, &to), message).await,
        }
    }

    fn message(&self, to: Address, subject: &str, text: String, html: String) -> Result<Message, MailError> {
        Message::builder()
            // lettre does not escape `=?`, which a mail client would decode as an encoded word.
            .subject(subject.replace(char::is_control, " ").replace("=?", "= ?"))
            .from(self.from.clone())
            .to(to.into())
            .message_id(Some(format!("<{}@{}>", Uuid::new_v4().simple(), self.from.email.domain())))
            .multipart(MultiPart::alternative_plain_html(text, html))
            .map_err(|error| MailError::Transient(format!("cannot compose the mail: {error}")))
    }
}

fn sender(text: &str) -> Option<Mailbox> {
    let Mailbox { name, email } = text.parse().ok()?;
    Some(Mailbox::new(name, address(email.as_ref())?))
}

/// Converts the host to punycode, which every mail server accepts.
fn address(email: &str) -> Option<Address> {
    let (user, host) = email.rsplit_once('@')?;
    Address::new(user, idna::domain_to_ascii(host).ok()?).ok()
}

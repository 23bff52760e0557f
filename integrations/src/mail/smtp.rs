//! The server that `SMTP_URL` names.

use std::net::IpAddr;
use std::time::Duration;

use lettre::transport::smtp::Error;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use url::Url;

use super::MailError;

const TIMEOUT: Duration = Duration::from_secs(30);
/// These 5xx codes reject our login and not the mail, so they count as transient.
const LOGIN_REFUSALS: [u16; 4] = [530, 534, 535, 538];

#[derive(Clone)]
pub struct Server(AsyncSmtpTransport<Tokio1Executor>);

impl Server {
    /// The error leaves the URL out, since it holds a password.
    pub fn from_url(url: &str) -> Result<Self, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "smtp" | "smtps"));
        let url = url.ok_or("must be a URL such as smtps://user:password@mail.example.com")?;
        let build = || {
            let mut builder = AsyncSmtpTransport::<Tokio1Executor>::from_url(url.as_str())?;
            if let Some(encryption) = encryption(&url) {
                builder = builder.tls(encryption(tls_parameters(url.host_str().unwrap_or_default())?));
            }
            Ok(Self(builder.build()))
        };
        build().map_err(|error: Error| error.to_string())
    }

    pub async fn send(&self, message: Message) -> Result<(), MailError> {
        let needs_utf8 = message.envelope().to().iter().any(|to| !to.user().is_ascii());
        let sent = tokio::time::timeout(TIMEOUT, self.0.send(message)).await;
        let sent =
            sent.map_err(|_| MailError::Transient("the mail server did not answer in time".to_owned()))?;
        sent.map(drop).map_err(|error| {
            // Only the code is kept, since the server's message often quotes the recipient.
            let answered = |code| format!("the mail server answered {code}");
            match error.status().map(u16::from) {
                Some(code @ 500..) if !LOGIN_REFUSALS.contains(&code) => MailError::Permanent(answered(code)),
                Some(code) => MailError::Transient(answered(code)),
                None if error.is_response() => {
                    MailError::Transient("the mail server's answer is not SMTP".to_owned())
                }
                None if error.is_client() && needs_utf8 => MailError::Permanent(error.to_string()),
                None => MailError::Transient(format!("cannot use the mail server: {error}")),
            }
        })
    }
}

/// Follows lettre's reading of the URL, except that a password for a remote host requires TLS by default.
fn encryption(url: &Url) -> Option<fn(TlsParameters) -> Tls> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    match (url.scheme(), url.query()) {
        ("smtps", _) => Some(Tls::Wrapper),
        (_, Some("tls=opportunistic")) => Some(Tls::Opportunistic),
        (_, None) if is_local || url.password().is_none() => None,
        _ => Some(Tls::Required),
    }
}

/// Mozilla's roots and the system's, as for HTTPS.
fn tls_parameters(host: &str) -> Result<TlsParameters, Error> {
    let mut parameters = TlsParameters::builder(host.to_owned());
    for root in rustls_native_certs::load_native_certs().certs {
        if rustls::RootCertStore::empty().add(root.clone()).is_ok() {
            parameters = parameters.add_root_certificate(Certificate::from_der(root.to_vec())?);
        }
    }
    parameters.build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_for_another_machine_needs_tls() {
        let mode = |url| match encryption(&Url::parse(url).unwrap())
            .map(|tls| tls(tls_parameters("example.com").unwrap()))
        {
            None => "plain",
            Some(Tls::Required(_)) => "required",
            Some(Tls::Wrapper(_)) => "wrapper",
            Some(_) => "opportunistic",
        };
        assert_eq!(mode("smtp://user:secret@mail.example.com:587"), "required");
        assert_eq!(mode("smtp://user:secret@mail.example.com?tls=opportunistic"), "opportunistic");
        assert_eq!(mode("smtps://user:secret@mail.example.com"), "wrapper");
        assert_eq!(mode("smtp://user:secret@127.0.0.1:1025"), "plain");
        assert_eq!(mode("smtp://relay"), "plain");
    }
}

//! The layout that all mails share, as text and as HTML.

use askama::Template;
use ledger_app::identity::{CODE_SECONDS, MailedCode};
use ledger_domain::Email;
use ledger_domain::brand::Brand;

use super::Mail;

/// Everything in it is plain text; the HTML layout escapes it.
pub struct MailContent<'brand> {
    pub brand: &'brand Brand,
    pub subject: String,
    pub blocks: Vec<Block>,
}

pub enum Block {
    Paragraph(String),
    /// Something to copy, such as a code or a license key.
    Code(String),
    /// `url` must be built by the server, never taken from a user.
    Link {
        label: String,
        url: String,
    },
}

#[derive(Template)]
#[template(path = "mail.txt")]
struct AsText<'content> {
    content: &'content MailContent<'content>,
}

#[derive(Template)]
#[template(path = "mail.html")]
struct AsHtml<'content> {
    content: &'content MailContent<'content>,
}

impl MailContent<'_> {
    pub fn render(self, to: Email) -> Mail {
        let (text, html) = (AsText { content: &self }.to_string(), AsHtml { content: &self }.to_string());
        Mail { brand: self.brand.id, to, subject: self.subject, text, html }
    }
}

impl Mail {
    /// `action` completes "Enter this code to …".
    pub fn with_code(brand: &Brand, MailedCode { to, code }: MailedCode, action: &str) -> Self {
        let subject = format!("{code} is your code for {}", brand.name);
        let blocks = vec![
            Block::Paragraph(format!("Enter this code to {action}:")),
            Block::Code(code),
            Block::Paragraph(format!(
                "It works once, within {} minutes. Do not share it.",
                CODE_SECONDS / 60
            )),
            Block::Paragraph("If you did not ask for it, you can ignore this mail.".to_owned()),
        ];
        MailContent { brand, subject, blocks }.render(to)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_stays_text() {
        let odd = || "<i>\"&".to_owned();
        let blocks =
            vec![Block::Paragraph(odd()), Block::Code(odd()), Block::Link { label: odd(), url: odd() }];
        let mut brand = Brand::default();
        brand.name = odd();

        let mail = MailContent { brand: &brand, subject: odd(), blocks }
            .render(Email::parse("a@example.com").unwrap());

        assert_eq!(mail.text.replace(&odd(), "x").trim_end(), "x\n\n    x\n\nx: x\n\nx");
        assert_eq!(mail.html.matches("&#60;i&#62;&#34;&#38;").count(), 6, "{}", mail.html);
        assert!(!mail.html.contains("<i>"));
    }
}

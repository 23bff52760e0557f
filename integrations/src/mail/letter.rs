//! The one layout of every mail, as text and as HTML.

use askama::Template;
use ledger::{CODE_SECONDS, MailedCode};
use ledger_domain::Email;
use ledger_domain::brand::Brand;

use super::Mail;

/// Everything in it is plain text; the HTML layout escapes it.
pub struct Letter<'brand> {
    pub brand: &'brand Brand,
    pub subject: String,
    pub blocks: Vec<Block>,
}

pub enum Block {
    Paragraph(String),
    /// Something to copy, such as a code or a license key.
    Code(String),
    /// `url` is one that we made, never a user's.
    Link {
        label: String,
        url: String,
    },
}

#[derive(Template)]
#[template(path = "letter.txt")]
struct AsText<'letter> {
    letter: &'letter Letter<'letter>,
}

#[derive(Template)]
#[template(path = "letter.html")]
struct AsHtml<'letter> {
    letter: &'letter Letter<'letter>,
}

impl Letter<'_> {
    pub fn to(self, to: Email) -> Mail {
        let (text, html) = (AsText { letter: &self }.to_string(), AsHtml { letter: &self }.to_string());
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
        Letter { brand, subject, blocks }.to(to)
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

        let mail =
            Letter { brand: &brand, subject: odd(), blocks }.to(Email::parse("a@example.com").unwrap());

        assert_eq!(mail.text.replace(&odd(), "x").trim_end(), "x\n\n    x\n\nx: x\n\nx");
        assert_eq!(mail.html.matches("&#60;i&#62;&#34;&#38;").count(), 6, "{}", mail.html);
        assert!(!mail.html.contains("<i>"));
    }
}

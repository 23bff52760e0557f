//! What a form showed when it was opened. The form sends that back, so a submission can tell what has changed since.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use super::form::Form;
use super::input::Input;

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Shown {
    /// The slug of the brand that it was opened at.
    pub brand: String,
    /// By label.
    summary: Vec<(String, String)>,
    /// The first values of the fields, by name.
    fields: Vec<(String, String)>,
    version: String,
}

pub struct Change {
    pub label: String,
    pub was: String,
    pub is: String,
}

impl Shown {
    pub fn of(form: &Form, brand: &str) -> Self {
        let fields = form.fields.iter().filter(|field| !field.is_from_link);
        Self {
            brand: brand.to_owned(),
            summary: form.summary.iter().map(|(label, value)| ((*label).to_owned(), value.clone())).collect(),
            fields: fields.map(|field| (field.name.to_owned(), field.value.clone())).collect(),
            version: form.version.clone(),
        }
    }

    /// `None` for a program that sends the fields alone. What cannot be read counts as nothing shown.
    pub fn sent_with(input: &Input) -> Option<Self> {
        let json = BASE64_URL_SAFE_NO_PAD.decode(input.optional_text("shown")?).unwrap_or_default();
        Some(serde_json::from_slice(&json).unwrap_or_default())
    }

    pub fn encode(&self) -> serde_json::Result<String> {
        serde_json::to_vec(self).map(|json| BASE64_URL_SAFE_NO_PAD.encode(json))
    }

    pub fn first_value(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|field| field.0 == name).map(|field| field.1.as_str())
    }

    /// What was typed in place of the first values.
    pub fn typed<'input>(&self, input: &'input Input) -> Vec<&'input str> {
        let typed = self.fields.iter().map(|(name, first)| (input.text(name), first));
        typed.filter(|(typed, first)| !typed.is_empty() && typed != first).map(|(typed, _)| typed).collect()
    }

    /// How `form`, which must still have its first values, differs from this.
    pub fn changes_in(&self, form: &Form) -> Vec<Change> {
        let (now, mut changes) = (Self::of(form, &self.brand), Vec::<Change>::new());
        for (label, _) in now.summary.iter().chain(&self.summary) {
            let [was, is] = [self, &now].map(|shown| {
                Vec::from_iter(
                    shown.summary.iter().filter(|line| line.0 == *label).map(|line| line.1.as_str()),
                )
                .join("; ")
            });
            if was != is && changes.iter().all(|change| change.label != *label) {
                changes.push(Change { label: label.clone(), was, is });
            }
        }
        for field in &form.fields {
            let was = self.first_value(field.name).filter(|was| *was != field.value);
            if let Some(was) = was.filter(|_| changes.iter().all(|change| change.label != field.label)) {
                changes.push(Change {
                    label: field.label.to_owned(),
                    was: field.display(was),
                    is: field.display(&field.value),
                });
            }
        }
        changes
    }
}

//! The form, in the console and the portal, that takes the files of a machine with no network.

use axum::http::header;
use axum::response::{IntoResponse, Response};
use ledger_app::customers::Uploader;
use ledger_app::identity::Holder;
use ledger_domain::Refusal;

use super::form::{Control, Field, Form};
use super::notice::Notice;
use super::request::PageRequest;
use crate::error::{ApiError, Result};
use crate::offline_file::OfflineFile;
use crate::routes::offline::{answer_request, key_to_return};

const DEVICE_CHARS_IN_NAME: usize = 40;

impl PageRequest {
    /// `holder` finds the file's key, and `uploader` acts on it.
    pub async fn handle_offline_form(&self, holder: &Holder, uploader: Uploader<'_>) -> Result<Response> {
        let file =
            Field::new("file", "Request file or return file", Control::File).required().error_codes(&[
                "LICENSE_NOT_FOUND",
                "ACTIVATION_NOT_FOUND",
                "REQUEST_RETURNED",
                "RETURN_OUTDATED",
            ]);
        let form = Form {
            title: "A machine with no network".to_owned(),
            explanation: "Have the product write a file on that machine, and send it here. A request file takes a seat, \
                and your browser saves an answer file: open that in the product. A return file frees the seat."
                .to_owned(),
            warning: Some("Until its answer ends, only a return file or the vendor's staff can free the seat.".to_owned()),
            fields: vec![file],
            submit: "Send the file",
            back: Some(self.layout.home.to_owned()),
            ..Form::default()
        };
        let send = async {
            self.act_on_file(holder, uploader).await.map_err(|error| in_terms_of_file(error, uploader))
        };
        self.handle_form(form, send).await
    }

    async fn act_on_file(&self, holder: &Holder, uploader: Uploader<'_>) -> Result<Response> {
        match self.input.required("file", OfflineFile::parse)? {
            OfflineFile::Request(file) => {
                let disposition =
                    format!("attachment; filename=\"{}\"", answer_file_name(&file.hardware_id.text));
                let answer = answer_request(&self.app, holder, self.address, uploader, file).await?;
                Ok(([(header::CONTENT_DISPOSITION, disposition)], axum::Json(answer)).into_response())
            }
            OfflineFile::Return(file) => {
                let key = key_to_return(&self.app, holder, self.address, &file).await?;
                let seat = self.app.devices.accept_return(uploader, &key, &file.device(), None).await?;
                let page = match uploader {
                    Uploader::Holder(_) => format!("/console/keys/{}", key.id()),
                    Uploader::Customer(_) => self.layout.home.to_owned(),
                };
                Notice::of_change(format!("{} has returned its seat.", seat.instance_identifier)).on(&page)
            }
        }
    }
}

/// Whoever sends a file has typed no key and named no activation, so the API's words would not tell them the cause.
fn in_terms_of_file(mut error: ApiError, uploader: Uploader<'_>) -> ApiError {
    if error.code == Refusal::LicenseNotFound.code() {
        let whose = match uploader {
            Uploader::Holder(_) => "this brand's",
            Uploader::Customer(_) => "your",
        };
        error.message =
            format!("Its key is mistyped or replaced, or holds none of {whose} licenses for its product");
    } else if error.code == Refusal::ActivationNotFound.code() {
        "Its device holds no seat, so there is nothing to free".clone_into(&mut error.message);
    } else if error.code == Refusal::MemberRequired.code() {
        "Only a member of an organization that holds the key can activate this product"
            .clone_into(&mut error.message);
    }
    error
}

/// It names the device, for someone who carries the answers of several.
fn answer_file_name(hardware_id: &str) -> String {
    let plain = |letter: char| if letter.is_ascii_alphanumeric() { letter } else { '-' };
    format!(
        "answer-{}.json",
        String::from_iter(hardware_id.trim().chars().take(DEVICE_CHARS_IN_NAME).map(plain))
    )
}

//! Imported keys, and the protocols of Easy Digital Downloads and Lemon Squeezy.

use super::recorder::Recorder;
use crate::compatibility::exchange::Caller::Anyone;
use crate::compatibility::exchange::{Body, Request};
use crate::harness::{Fields, wait_until};

const KEY: &str = "Old-Key-1234";

pub async fn record(recorder: &mut Recorder) {
    let shop = &recorder.shop;
    let header =
        "license_key,customer_email,customer_name,product_slug,expires_at,seat_limit,sites,created_at";
    let row = format!("{KEY},imported@example.com,Ida Imported,editor,2999-12-31,9,example.com,2019-05-01");
    shop.ledger.save("export.csv", format!("{header}\n{row}\n"));
    shop.ledger.run(&["import", "export.csv", "--brand", "acme"]).await.expect(0);
    wait_until("the node knows the key", async || shop.public.status(KEY).await.status == 200).await;

    edd(recorder);
    lemon_squeezy(recorder).await;
}

fn edd(recorder: &mut Recorder) {
    let form = |action, site| format!("edd_action={action}&license={KEY}&item_id=8&url={site}");
    let call = |action, site| post("/edd/acme", form(action, site));
    recorder.read_later(call("check_license", "example.com"), 200);
    recorder
        .read_later(Anyone.request("GET", &format!("/?{}", form("check_license", "other.com")), None), 200);
    recorder.read_later(
        post("/", "edd_action=activate_license&license=unknown&item_name=Editor".to_owned()),
        200,
    );
    recorder.read_later(call("get_version", "example.com"), 200);
    recorder.read_later(call("get_version", "example.com").following("/package"), 200);
    recorder.write_later(call("activate_license", "shop.example.com"), 200);
    recorder.write_later(call("deactivate_license", "example.com"), 200);
}

async fn lemon_squeezy(recorder: &mut Recorder) {
    let direct = |action: &str, form: &str| {
        post(&format!("/v1/licenses/{action}"), format!("license_key={KEY}&{form}"))
    };
    let relayed = |action: &str, form: &str| {
        Anyone.request("GET", &format!("/wp-json/lsq/v1/{action}?license_key={KEY}&{form}"), None)
    };
    for call in [&direct as &dyn Fn(&str, &str) -> Request, &relayed] {
        let activated = direct("activate", "instance_name=Desk").send(&recorder.shop.node.root()).await;
        let instance = format!("instance_id={}", activated.answer["instance"].text("id"));
        recorder.read_later(call("validate", &instance), 200);
        recorder.write_later(call("deactivate", &instance), 200);
        recorder.write_later(call("activate", "instance_name=Laptop"), 200);
    }
    recorder.read_later(relayed("update", ""), 200);
}

fn post(path: &str, form: String) -> Request {
    Anyone.request("POST", path, Some(Body::Form(form)))
}

//! Trials, deactivation codes, components and floating seats.

use serde_json::json;

use super::site::WordPress;
use crate::harness::{CUSTOMER, Fields, Shop, wait_until};

#[tokio::test]
async fn a_site_starts_a_trial_confirms_a_deactivation_and_keeps_a_floating_seat() {
    let shop = Shop::open().await;
    let site = WordPress::with_plugin(&shop).await;
    let change = async |settings| shop.brand.change_product("editor", settings).await.expect(200);
    let code_of = async |call: &str| site.run(&format!("$result = $editor->{call}->get_error_code();")).await;
    change(json!({"trial_days": 14, "confirm_deactivation": true})).await;

    assert!(site.settings("trial", "").await.contains("This site cannot start a trial"));
    site.configure(
        "$options = ['brand' => 'acme', 'offer_trial' => true, 'components' => ['install' => 'a1']];",
    );
    assert!(site.settings("refresh", "").await.contains("Start a trial"));
    let page = site.settings("trial", "").await;
    let trial_key = site.run("$result = $editor->key();").await;
    assert!(
        page.contains("The trial is active until") && page.contains(trial_key.as_str().unwrap()),
        "{page}"
    );
    let same_device = json!({"components": {"install": "a1"}});
    shop.public.start_trial("https://example.org", same_device).await.refused(409, "TRIAL_ALREADY_USED");

    let license = shop.brand.provision(json!({})).await;
    assert!(site.settings("activate", &license.key).await.contains("The license is active"));
    let ask = async { assert!(site.settings("deactivate", "").await.contains("The code from the mail")) };
    let code = shop.ledger.mail_after(CUSTOMER, ask).await.code();
    assert_eq!(code_of("deactivate('wrong')").await, "INVALID_CODE");
    assert_eq!(
        site.run(&format!("$result = [$editor->deactivate(' {code} '), $editor->standing()];")).await,
        json!([true, "none"])
    );

    // A quiet site's lease lapses, and its next run of cron takes the seat again.
    change(json!({"confirm_deactivation": false, "lease_seconds": 1})).await;
    site.settings("activate", &license.key).await;
    let seats_used =
        async || shop.public.status(&license.key).await.expect(200)["licenses"][0]["seats_used"].clone();
    wait_until("the lease lapses", async || seats_used().await == 0).await;
    change(json!({"lease_seconds": 600})).await;
    let cron = "$state = get_option('license_ledger_editor'); $state['lease']['renew_at'] = 0;
        update_option('license_ledger_editor', $state); do_action('license_ledger_editor_heartbeat');
        $next = wp_next_scheduled('license_ledger_editor_heartbeat');
        $result = [$editor->standing(), $next ? round($next - time(), -2) : null];";
    for _ in ["takes", "renews"] {
        assert_eq!(site.run(cron).await, json!(["active", 200]));
        assert_eq!(seats_used().await, 1);
    }

    let id = site.run("$result = get_option('license_ledger_editor');").await.text("activation").to_owned();
    shop.brand.delete(&format!("/brands/activations/{id}")).await.expect(200);
    assert_eq!(site.run(cron).await, json!(["not_activated", null]));
    assert_eq!(code_of("heartbeat()").await, "NOT_ACTIVATED");
    assert_eq!(seats_used().await, 0);
}

//! Tokens as JWTs, checked by the `jose` package against the published keys.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{
    Fields, Ledger, MEMBER, NODE_PACKAGES, Node, Run, Shop, assert_includes, clean_command, merged,
};
use crate::policies::offline::Machine;
use crate::signing::kms_double::{Fault, KEY_NAME, KmsDouble};

const VERIFY: &str = r#"
import { createRemoteJWKSet, jwtVerify } from "jose";
const [issuer, ...tokens] = process.argv.slice(1);
const keys = createRemoteJWKSet(new URL("/.well-known/license-keys.json", issuer));
const verify = (token) =>
  jwtVerify(token, keys, { issuer, audience: "acme/editor", algorithms: ["RS256"], requiredClaims: ["sub", "iat", "exp"] })
    .then(({ payload, protectedHeader }) => ({ ...payload, header: protectedHeader }), (error) => error.code);
console.log(JSON.stringify(await Promise.all(tokens.map(verify))));
"#;

/// Each token's claims and header, or the code of the library's error.
async fn verify(node: &Node, tokens: &[&str]) -> Value {
    let mut command = clean_command("node");
    command.args(["--input-type=module", "--eval", VERIFY, node.greeting.text("url")]);
    command.args(tokens).current_dir(NODE_PACKAGES);
    Run::of(command).await.expect(0)
}

#[tokio::test]
async fn a_jwt_says_what_a_token_says_and_passes_for_nothing_else() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let organization = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"organization_id": organization, "features": ["räder"]})).await;
    shop.public.activate(&license.key, "laptop").await.expect(201);
    let request = json!({"license_key": license.key, "instance_identifier": "laptop", "nonce": "once"});
    let ask = async |more: Value| shop.public.post("/products/tokens", merged(request.clone(), more)).await;
    let (plain, issued) = (ask(json!({})).await.expect(200), ask(json!({"format": "jwt"})).await.expect(200));
    ask(json!({"format": "xml"})).await.invalid("format");
    let login = shop.brand.token_for(MEMBER).await;
    let device =
        json!({"license_key": license.key, "hardware_id": "desk", "version": "1.0.0", "format": "jwt"});
    let members = shop.public.with_token(&login).post("/license/validate", device).await.expect(200);
    let rival = shop.add_rival().await;
    rival.add_product("editor", json!({})).await;
    let rivals_key = rival.provision(json!({})).await.key;
    rival.activate(&rivals_key, "laptop").await.expect(201);
    let rivals = ask(json!({"license_key": rivals_key, "format": "jwt"})).await.expect(200);
    let (start, _) = members.text("jwt").rsplit_once('.').unwrap();
    let spliced = format!("{start}.{}", issued.text("jwt").rsplit('.').next().unwrap());

    let found =
        verify(&shop.node, &[issued.text("jwt"), members.text("jwt"), rivals.text("jwt"), &spliced, &login])
            .await;

    let seconds = |field| found[0].text(field).parse::<chrono::DateTime<chrono::Utc>>().unwrap().timestamp();
    let header = json!({"alg": "RS256", "typ": "JWT", "kid": plain["license_token"]["key_id"]});
    let (iat, exp) = (seconds("issued_at"), seconds("valid_until"));
    assert_includes(&found[0], json!({"sub": license.id, "iat": iat, "exp": exp, "header": header}));
    assert_eq!((exp - iat, &found[0]["valid_until"]), (86_400, &issued["valid_until"]));
    for (name, value) in plain["license_token"].as_object().unwrap() {
        let differs = ["key_id", "signature", "issued_at", "valid_until"].contains(&name.as_str());
        assert!(differs || found[0].get(name) == Some(value), "{name}: {found:#}");
    }
    assert_eq!((issued.get("license_token"), plain.get("jwt")), (None, None));
    assert_eq!(found[1]["hardware_id"], "desk");
    assert_eq!(
        found.as_array().unwrap()[2..],
        [
            "ERR_JWT_CLAIM_VALIDATION_FAILED",
            "ERR_JWS_SIGNATURE_VERIFICATION_FAILED",
            "ERR_JOSE_ALG_NOT_ALLOWED"
        ]
    );
    shop.public.with_token(members.text("jwt")).get("/licenses").await.refused(401, "UNAUTHORIZED");
}

#[tokio::test]
async fn kms_signs_jwts_too_and_a_request_file_that_it_failed_on_can_be_sent_again() {
    let ((kms, _serving), ledger) = (KmsDouble::start().await, Ledger::new().await);
    let account = ledger.folder().join("account.json");
    fs::write(&account, kms.service_account().to_string()).unwrap();
    let ledger = ledger.with("LEDGER_KMS_KEY_NAME", KEY_NAME).with("LEDGER_KMS_ENDPOINT", &kms.url);
    let shop = Shop::open_on(ledger.with("GOOGLE_APPLICATION_CREDENTIALS", account.to_str().unwrap())).await;
    let license = shop.brand.provision(json!({"seat_limit": 1})).await;
    let file = merged(Machine::new(&license, "lathe").request_file(), json!({"format": "jwt"}));
    kms.script.lock().unwrap().sign_faults.extend(vec![Fault::Error(503, "Unavailable"); 3]);

    let failed = shop.public.post("/products/offline-activations", file.clone()).await;
    assert!(failed.refused(503, "UNAVAILABLE").contains("holds its seat"), "{failed}");
    let answer = shop.public.post("/products/offline-activations", file.clone()).await.expect(200);

    let found = verify(&shop.node, &[answer.text("jwt")]).await;
    assert_includes(&found[0], json!({"hardware_id": "lathe", "nonce": file["nonce"]}));
    assert_eq!(found[0]["header"]["kid"], KEY_NAME);
    assert_eq!(shop.db().count_events_of("LicenseActivated").await, 1);
}

//! Files in Postgres, in a folder, and in SeaweedFS as a real S3 server.

use std::fs;
use std::net::TcpListener;

use nix::sys::signal::Signal;
use serde_json::json;

use super::{RELEASES, fields};
use crate::harness::{Fields, License, Run, Server, Shop, clean_command, wait_until};
use crate::switching::path_of;

const CHUNK: usize = 256 << 10;

fn content(length: usize) -> Vec<u8> {
    let block = Vec::from_iter((0..100_003_u32).map(|index| (index % 251) as u8));
    block.repeat(length.div_ceil(block.len()))[..length].to_vec()
}

async fn publish(shop: &Shop, version: &str, content: &[u8]) -> crate::harness::Answer {
    let form = format!("version={version} platform=linux arch=x86_64");
    shop.brand.upload_named(RELEASES, &fields(&form), &[("file", content)], "app.deb").await
}

async fn link(shop: &Shop, license: &License) -> String {
    path_of(
        shop.check_update(license, json!({"platform": "linux", "arch": "x86_64"})).await.text("download_url"),
    )
}

/// Publishes a file of several parts as 2.0, and reads it whole and in ranges.
async fn assert_serves(shop: &Shop, license: &License) {
    let file = content((11 << 20) + 5);
    publish(shop, "2.0", &file).await.expect(201);
    let (root, link, size) = (shop.node.root(), link(shop, license).await, file.len());
    let whole = root.get(&link).await;
    assert!(whole.bytes == file && whole.header("accept-ranges") == "bytes");

    let resuming = root.with_header("if-range", whole.header("etag"));
    for (range, part) in [
        ("0-0".to_owned(), 0..1),
        (format!("{}-{}", CHUNK - 1, 3 * CHUNK), CHUNK - 1..3 * CHUNK + 1),
        (format!("{}-", 10 << 20), 10 << 20..size),
        ("-7".to_owned(), size - 7..size),
        (format!("{}-{}", size - 2, u64::MAX), size - 2..size),
    ] {
        let answer = resuming.with_header("range", &format!("bytes={range}")).get(&link).await;
        assert_eq!(answer.header("content-range"), format!("bytes {}-{}/{size}", part.start, part.end - 1));
        assert!(answer.status == 206 && answer.bytes == file[part], "{range}");
    }
}

#[tokio::test]
async fn postgres_serves_ranges_and_ignores_those_that_it_cannot() {
    let shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    assert_serves(&shop, &license).await;
    publish(&shop, "3.0", b"0123456789").await.expect(201);
    let (root, link) = (shop.node.root(), link(&shop, &license).await);

    for range in ["bytes=10-", "bytes=11-20", "bytes=-0"] {
        let outside = root.with_header("range", range).get(&link).await;
        outside.refused(416, "RANGE_NOT_SATISFIABLE");
        assert_eq!(outside.header("content-range"), "bytes */10");
    }
    let of_another_file = root.with_header("if-range", "\"other\"").with_header("range", "bytes=5-");
    let ignored = ["bytes=0-1,4-5", "bytes=5-2", "bytes=NaN-", "lines=1-2", "bytes=-99"]
        .map(|range| root.with_header("range", range));
    for caller in ignored.iter().chain([&of_another_file]) {
        let answer = caller.get(&link).await;
        assert_eq!((answer.status, answer.text.as_str()), (200, "0123456789"));
    }
}

#[tokio::test]
async fn a_folder_takes_new_files_in_constant_memory_and_postgres_keeps_the_old() {
    let mut shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    publish(&shop, "1.0", b"from before").await.expect(201);
    let (old_link, folder) = (link(&shop, &license).await, shop.ledger.folder().join("release files"));
    let wrong = shop.ledger.with("LEDGER_RELEASE_FILES", "files").run(&["serve"]).await;
    assert!(wrong.exit_code == Some(2) && wrong.stderr.contains("LEDGER_RELEASE_FILES"), "{wrong:?}");
    shop.ledger = shop.ledger.with("LEDGER_RELEASE_FILES", folder.to_str().unwrap());
    shop.restart().await;

    assert_serves(&shop, &license).await;
    let (large, peak_before) = (content(160 << 20), shop.node.peak_mib());
    publish(&shop, "3.0", &large).await.expect(201);
    assert!(shop.node.root().get(&link(&shop, &license).await).await.bytes == large);
    assert!(shop.node.peak_mib() < peak_before + 64, "{} MiB after {peak_before}", shop.node.peak_mib());

    assert_eq!(shop.node.root().get(&old_link).await.text, "from before");
    assert_eq!(shop.db().count("files.chunks").await, 1);
    publish(&shop, "3.0", b"again").await.refused(409, "RELEASE_ALREADY_EXISTS");
    shop.brand.delete(&format!("{RELEASES}/3.0")).await.expect(200);
    let of_brand = fs::read_dir(&folder).unwrap().next().unwrap().unwrap().path();
    assert_eq!(fs::read_dir(of_brand).unwrap().count(), 1);
}

struct S3 {
    url: String,
    _server: Server,
}

impl S3 {
    /// With the bucket `files`.
    async fn start() -> S3 {
        let mut server = Server::new();
        let identity = json!({"name": "ledger", "credentials": [{"accessKey": "id", "secretKey": "secret"}], "actions": ["Admin"]});
        fs::write(server.path().join("s3.json"), json!({"identities": [identity]}).to_string()).unwrap();
        let mut options =
            "server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.peers=none -master.telemetry=false \
            -master.volumeSizeLimitMB=64 -volume.max=20 -s3 -s3.config=s3.json -s3.port.iceberg=0"
                .to_owned();
        let sockets = [(); 8].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = sockets.each_ref().map(|socket| socket.local_addr().unwrap().port());
        for (service, pair) in ["s3", "master", "volume", "filer"].into_iter().zip(ports.chunks(2)) {
            options += &format!(" -{service}.port={} -{service}.port.grpc={}", pair[0], pair[1]);
        }
        drop(sockets);
        let url = format!("http://127.0.0.1:{}", ports[0]);
        let has_bucket = async || Self::request("PUT", &format!("{url}/files")).await.exit_code == Some(0);
        server.start("weed", &Vec::from_iter(options.split_whitespace()), has_bucket, Signal::SIGKILL).await;
        S3 { url, _server: server }
    }

    async fn request(method: &str, url: &str) -> Run {
        let mut curl = clean_command("curl");
        curl.args(["-fsS", "-X", method, "--aws-sigv4", "aws:amz:us-east-1:s3", "-u", "id:secret", url]);
        curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        Run::of(curl).await
    }

    async fn objects(&self) -> usize {
        Self::request("GET", &format!("{}/files", self.url)).await.text().matches("<Key>ledger/").count()
    }
}

#[tokio::test]
#[ignore = "needs SeaweedFS, which scripts/test installs if micromamba is on PATH"]
async fn s3_keeps_the_files_and_its_failures_publish_nothing() {
    let s3 = S3::start().await;
    let mut shop = Shop::open_with(&[
        ("LEDGER_RELEASE_FILES", "s3://files/ledger"),
        ("AWS_ENDPOINT_URL", &s3.url),
        ("AWS_ACCESS_KEY_ID", "id"),
        ("AWS_SECRET_ACCESS_KEY", "secret"),
    ])
    .await;
    let license = shop.activated(json!({})).await;
    assert_serves(&shop, &license).await;
    publish(&shop, "1.0", b"small").await.expect(201);
    assert_eq!((s3.objects().await, shop.db().count("files.chunks").await), (2, 0));
    let link = link(&shop, &license).await;

    let ledger = shop.ledger.clone();
    shop.ledger = ledger.with("AWS_SECRET_ACCESS_KEY", "wrong");
    shop.restart().await;
    assert_eq!(publish(&shop, "3.0", b"lost").await.status, 503);
    let unserved = shop.node.root().get(&link).await;
    assert!(unserved.status == 503 && !unserved.text.contains(&s3.url), "{unserved}");
    assert!(shop.node.log().contains("SignatureDoesNotMatch"), "{}", shop.node.log());
    shop.brand.delete(&format!("{RELEASES}/2.0")).await.expect(200);
    assert_eq!(shop.brand.get(RELEASES).await.expect(200).each("releases", "version"), ["1.0"]);

    shop.db().execute("UPDATE files.packages SET pending_since = now() - interval '2 hours'").await.unwrap();
    shop.ledger = ledger;
    shop.restart().await;
    wait_until("the sweep has run", async || shop.db().count("files.packages").await == 1).await;
    assert_eq!(s3.objects().await, 1);
}

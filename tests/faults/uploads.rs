//! No upload makes a node hold much of it in memory.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::harness::{Shop, WAIT_MAX};
use crate::switching::zip_of;

const PATH: &str = "/brands/products/editor/releases";
const PART: &str = "--b\r\nContent-Disposition: form-data; name=\"version\"\r\n\r\n1.0\r\n";

/// Sends only `start` of a body of `length` bytes, and returns the raw answer.
async fn begin_upload(shop: &Shop, length: u64, start: &str) -> String {
    let request = format!(
        "POST /api/v1{PATH} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nX-API-Key: {}\r\n\
         Content-Type: multipart/form-data; boundary=b\r\nContent-Length: {length}\r\n\r\n{start}",
        shop.api_key
    );
    let mut stream = TcpStream::connect(shop.node.address()).await.unwrap();
    let ((mut reader, mut writer), mut answer) = (stream.split(), Vec::new());
    // The node may hang up before it has read all of this, which fails the write or ends the read.
    let exchange =
        async { tokio::join!(writer.write_all(request.as_bytes()), reader.read_to_end(&mut answer)) };
    let _ = timeout(WAIT_MAX, exchange).await.expect("the node waits for the rest");
    String::from_utf8(answer).unwrap()
}

#[tokio::test]
async fn what_is_no_content_of_a_part_must_end_soon() {
    let shop = Shop::open().await;
    let junk = "x".repeat(48 << 10);

    for (start, words) in [
        (junk.clone(), "within 8 KiB"),
        (format!("--b\r\nX-Endless: {junk}"), "within 8 KiB"),
        (format!("{PART}--b\r\nX-Endless: {junk}"), "within 8 KiB"),
        (format!("{PART}--b{}", junk.replace('x', " ")), "within 8 KiB"),
        (format!("{PART}--b--\r\n{junk}"), "must end at its last boundary"),
        (PART.repeat(40), "at most 32 parts"),
    ] {
        let answer = begin_upload(&shop, 2 << 30, &start).await;
        assert!(answer.starts_with("HTTP/1.1 400") && answer.contains(words), "{start:.90}: {answer}");
    }
}

#[tokio::test]
async fn a_body_that_says_it_is_too_large_is_refused_unread() {
    let answer = begin_upload(&Shop::open().await, 3 << 30, PART).await;

    assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("2048 MiB"), "{answer}");
}

#[tokio::test]
async fn a_short_preamble_and_epilogue_are_ignored() {
    let shop = Shop::open().await;
    let (caller, words) =
        (shop.brand.with_header("content-type", "multipart/form-data; boundary=b"), "x".repeat(4_000));

    let answer = caller.send("POST", PATH, Some(format!("{words}\r\n{PART}--b--\r\n{words}").into())).await;

    answer.invalid("must be the release's zip");
}

#[tokio::test]
async fn a_text_that_is_sent_as_a_file_is_not_read_whole() {
    let shop = Shop::open().await;
    let (changelog, peak_before) = (vec![b'x'; 40 << 20], shop.node.peak_mib());

    shop.brand.upload(PATH, &[("version", "1.0")], &[("changelog", &changelog)]).await.invalid("changelog");

    assert!(shop.node.peak_mib() < peak_before + 32);
}

#[tokio::test]
async fn a_zips_list_of_files_may_have_16_mebibytes() {
    let shop = Shop::open().await;
    let publish = async |files: usize| {
        let names = Vec::from_iter((0..files).map(|number| format!("{number}{}", "x".repeat(60_000))));
        let zip = zip_of(&Vec::from_iter(names.iter().map(|name| (name.as_str(), &b""[..]))));
        shop.brand.upload(PATH, &[("version", "1.0")], &[("file", &zip)]).await
    };

    publish(290).await.invalid("list of files has over 16 MiB");
    publish(20).await.expect(201);
}

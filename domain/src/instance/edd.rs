//! Sites as Easy Digital Downloads (EDD) knows them. It cleans an address before it stores or compares it, and its
//! export has only the cleaned text, so a request is cleaned in the same way before it is normalized.

use std::net::Ipv4Addr;

use percent_encoding::percent_decode_str;

use super::Instance;
use crate::text;

const UNNAMED: &str = "Unnamed site";

impl Instance {
    /// The most unnamed sites that a license can have.
    pub const UNNAMED_AT_EDD_MAX: u32 = 1_000;

    /// Stands for an activation at a store that counted them without tracking URLs. They are numbered from 1, and the
    /// last is freed first. While a license has one, it is valid for any site, as it was there.
    pub fn unnamed_at_edd(number: u32) -> Self {
        let name = format!("{UNNAMED} {number}");
        Self { as_sent: name.clone(), normalized: name, is_site: false, is_staging_by_edd_rule: false }
    }

    /// The reverse of [`Instance::unnamed_at_edd`].
    pub fn number_of_unnamed(identifier: &str) -> Option<u32> {
        identifier.strip_prefix(UNNAMED)?.strip_prefix(' ')?.parse().ok()
    }

    /// A site as EDD stores it: without a scheme, and with a slash at the very end, even after a query. Desktop
    /// software sends a device's name instead, which is stored alike.
    pub fn stored_by_edd(stored: &str) -> Result<Self, String> {
        let written = Self::parse(stored)?;
        // WordPress puts a backslash before quotes, and the export turns double quotes into single ones.
        let text = stored.replace('\\', "").replace('"', "'").to_lowercase();
        let scheme = if text.starts_with('[') { "http://" } else { "" };
        let site = Self::parse(&format!("{scheme}{}", text.trim().trim_end_matches('/')))?.without_port();
        Ok(if written.normalized == site.normalized { written } else { site })
    }

    /// The ways in which the `url` of a request to EDD can be in the ledger, without repeats. A new activation takes
    /// the first. Each is one instance, except that the first release's import split an address at commas and spaces.
    pub fn spellings_at_edd(url: &str) -> Vec<Vec<Self>> {
        let stored = clean(url);
        let Ok(cleaned) = Self::stored_by_edd(&stored) else { return Vec::new() };
        let as_sent = Self::parse(&percent_decode_str(url).decode_utf8_lossy()).map(Self::without_port);
        let mut spellings = match as_sent {
            Ok(as_sent) if as_sent.normalized == cleaned.normalized => vec![vec![as_sent]],
            Ok(as_sent) => vec![vec![cleaned], vec![as_sent]],
            Err(_) => vec![vec![cleaned]],
        };
        let parts = as_first_imported(&stored.replace('"', "'"));
        let is_new = |known: &Vec<Self>| parts.len() > 1 || known[0].normalized != parts[0].normalized;
        if (1..=PARTS_MAX).contains(&parts.len()) && spellings.iter().all(is_new) {
            spellings.push(parts);
        }
        spellings
    }

    /// Makes a site a staging site wherever EDD takes it for a local one, so that a license from EDD keeps the free
    /// sites that it had there.
    #[must_use]
    pub fn with_edd_staging_rule(self) -> Self {
        Self { is_staging_by_edd_rule: self.is_local_at_edd(), ..self }
    }

    /// EDD's rule, which matches parts of words, less the public ending `.dev`.
    pub fn is_local_at_edd(&self) -> bool {
        let site = self.normalized.as_str();
        let host = site.split(['/', '?', ':']).next().unwrap_or(site);
        let is_reserved = |address: Ipv4Addr| matches!(address.octets()[0], 0 | 240..);
        let before_dev = host.strip_suffix(".dev").unwrap_or(host);
        let is_copy = host.starts_with("dev") || host.contains("staging") || host.contains("test");
        let is_numbered = |rest: &str| rest.bytes().take_while(u8::is_ascii_digit).count() >= 3;
        self.is_site
            && (host == "localhost"
                || host.parse().is_ok_and(is_reserved)
                || [".dev", ".local", ".test"].iter().any(|ending| before_dev.contains(ending))
                || host.matches('.').count() > 1 && is_copy
                || site.split("/staging/").skip(1).any(is_numbered)
                // Private addresses and hosting companies' names.
                || host.contains('.') && crate::staging::is_staging(site))
    }
}

/// Bounds the lookups for one request.
const PARTS_MAX: usize = 8;

/// What EDD stores for a request's `url`.
fn clean(url: &str) -> String {
    let slashed = url.replace('\\', r"\\").replace('\'', r"\'").replace('"', "\\\"").replace('+', " ");
    let mut site = percent_decode_str(&slashed).decode_utf8_lossy().trim().to_ascii_lowercase();
    for www in ["://www.", ":/www."] {
        site = site.replace(www, "://");
    }
    for scheme in ["http://", "https://", "http:/", "https:/"] {
        site = site.replace(scheme, "");
    }
    if let Some((_, port)) = site.split('/').next().and_then(|authority| authority.split_once(':'))
        && port.parse::<u16>().is_ok_and(|port| port > 0)
    {
        site = site.replace(&format!(":{port}"), "");
    }
    let site = without_escapes(&text_outside_tags(&site));
    let site = Vec::from_iter(site.split_ascii_whitespace()).join(" ");
    let kept = site.trim_end_matches(['/', '\\']).chars().take(text::IDENTIFIER_CHARS_MAX - "http:///".len());
    kept.chain(['/']).collect()
}

pub(crate) fn text_outside_tags(html: &str) -> String {
    let mut pieces = html.split('<');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |text, piece| match piece.split_once('>') {
        Some((_tag, after)) if !piece.starts_with(' ') => text + after,
        _ => text + "<" + piece,
    })
}

/// WordPress deletes the percent escapes that decoding has left.
fn without_escapes(site: &str) -> String {
    let mut pieces = site.split('%');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |text, piece| match piece.split_at_checked(2) {
        Some((digits, after)) if digits.bytes().all(|byte| byte.is_ascii_hexdigit()) => text + after,
        _ => text + "%" + piece,
    })
}

/// The instances that the first release's import made of a stored site. Ledgers hold their hashes.
fn as_first_imported(stored: &str) -> Vec<Instance> {
    let parts = stored.split(|c: char| c == ',' || c.is_whitespace()).filter(|part| !part.is_empty());
    let read = |part: &str| {
        let site = Instance::parse(part).ok().filter(Instance::is_site);
        site.or_else(|| Instance::parse(&format!("http://{part}")).ok()).map(Instance::without_port)
    };
    parts.filter_map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spellings(url: &str) -> Vec<String> {
        let join = |parts: &Vec<Instance>| Vec::from_iter(parts.iter().map(Instance::normalized)).join(" & ");
        Instance::spellings_at_edd(url).iter().map(join).collect()
    }

    #[test]
    fn a_request_names_the_site_that_edd_stored_for_it() {
        for (url, stored) in [
            ("https://WWW.Example.com:8443/Shop", "example.com/shop/"),
            ("https://a.example.com/?lang=en", "a.example.com/?lang=en/"),
            ("https://a.example.com?next=https://www.b.example.com/", "a.example.com?next=b.example.com/"),
            ("https%3A%2F%2Fexample.com%2Fmy+site", "example.com/my site/"),
            ("https://example.com/my%2520site", "example.com/mysite/"),
            ("https://example.com/o'neill", r"example.com/o\'neill/"),
            ("https://www.www.example.com", "www.example.com/"),
            ("https:/example.com", "example.com/"),
            ("https://user:secret@example.com", "user:secret@example.com/"),
            ("http://intranet:8080/?p=1", "intranet/?p=1/"),
            ("http://[2001:db8::1]:8080", "[2001:db8::1]:8080/"),
            ("https://xn--bcher-kva.example.com/%C3%9Cber", "bücher.example.com/Über/"),
            ("AA:BB:CC:DD:EE:01", "aa:bb:cc:dd:ee:01/"),
            ("Office  <b>PC</b>", "office pc/"),
        ] {
            assert_eq!(spellings(url)[0], Instance::stored_by_edd(stored).unwrap().normalized(), "{url}");
        }
    }

    #[test]
    fn earlier_spellings_follow_the_present_one() {
        assert_eq!(spellings("https://example.com"), ["example.com"]);
        assert_eq!(
            spellings("https://example.com/?lang=en"),
            ["example.com?lang=en", "example.com?lang=en/"]
        );
        assert_eq!(spellings("https://example.com/a,b"), ["example.com/a,b", "example.com/a & b"]);
        assert_eq!(spellings("Desk-1"), ["desk-1", "Desk-1"]);
        assert!(spellings("https://").is_empty());
    }

    #[test]
    fn local_sites_are_edds_except_for_a_public_ending() {
        let local = "localhost/ site.test/ 10.0.0.7/ a.wpengine.com/ development.example.com/ mystaging.example.com/ \
            my.developer.example.com/ dev.acme.dev/ example.com/blog/staging/1234/";
        let live = "example.com/ acme.dev/ shop.acme.dev/ devices.com/ contest.com/ intranet/ a1b2-c3d4/ 203.0.113.7/";
        for (sites, is_local) in [(local, true), (live, false)] {
            for stored in sites.split_whitespace() {
                let site = Instance::stored_by_edd(stored).unwrap().with_edd_staging_rule();
                assert_eq!(site.is_staging_site(), is_local, "{stored}");
            }
        }
    }
}

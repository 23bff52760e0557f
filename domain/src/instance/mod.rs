//! Normalizes the identifiers of sites and devices, so that two spellings of one site share a seat.

mod edd;

use percent_encoding::percent_decode_str;
use serde::Deserialize;

pub(crate) use edd::text_outside_tags;

use crate::text;

/// A site or device that can hold a seat.
///
/// The log holds a keyed hash of the normalized form, so a change to how an identifier is normalized
/// would make installed products lose their seats.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Instance {
    as_sent: String,
    normalized: String,
    is_site: bool,
    is_staging_by_edd_rule: bool,
}

impl Instance {
    pub fn parse(identifier: &str) -> Result<Self, String> {
        let exact = Self::exact(identifier)?;
        Ok(match normalize_site(&exact.as_sent) {
            Some(normalized) => Self { normalized, is_site: true, ..exact },
            None => exact,
        })
    }

    /// An identifier that is never read as a site address, such as a hardware id.
    pub fn exact(identifier: &str) -> Result<Self, String> {
        let identifier = identifier.trim();
        text::check_bounded(identifier, text::IDENTIFIER_CHARS_MAX)?;
        Ok(Self {
            as_sent: identifier.to_owned(),
            normalized: identifier.to_owned(),
            is_site: false,
            is_staging_by_edd_rule: false,
        })
    }

    pub fn as_sent(&self) -> &str {
        &self.as_sent
    }

    pub fn normalized(&self) -> &str {
        &self.normalized
    }

    /// Drops a site's port, for protocols that ignore it.
    #[must_use]
    pub fn without_port(mut self) -> Self {
        let end = self.normalized.find(['/', '?']).unwrap_or(self.normalized.len());
        let colon =
            self.normalized[..end].rfind(':').filter(|colon| !self.normalized[*colon..end].contains(']'));
        if let Some(colon) = colon.filter(|_| self.is_site) {
            self.normalized.replace_range(colon..end, "");
            self.as_sent =
                format!("{}{}", if self.normalized.contains('.') { "" } else { "http://" }, self.normalized);
        }
        self
    }

    pub fn is_site(&self) -> bool {
        self.is_site
    }

    pub fn is_staging_site(&self) -> bool {
        self.is_staging_by_edd_rule || self.is_site && crate::staging::is_staging(&self.normalized)
    }
}

impl TryFrom<String> for Instance {
    type Error = String;

    fn try_from(identifier: String) -> Result<Self, String> {
        Self::parse(&identifier)
    }
}

/// `host[:port][/path][?query]` in lower case, or `None` for what is not a site address.
fn normalize_site(identifier: &str) -> Option<String> {
    let after_scheme = ["http://", "https://"].iter().find_map(|scheme| {
        let (start, rest) = identifier.split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme).then_some(rest)
    });
    let address = after_scheme.unwrap_or(identifier);
    let address = address.split_once('#').map_or(address, |(address, _fragment)| address);
    let (authority, rest) = address.split_at(address.find(['/', '?']).unwrap_or(address.len()));
    let authority = match authority.rsplit_once('@') {
        Some((_login, authority)) if after_scheme.is_some() => authority,
        _ => authority,
    };
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, Some(port.parse::<u16>().ok()?)),
        _ => (authority, None),
    };
    let host = normalize_host(host)?;
    if after_scheme.is_none() && !host.contains('.') && host != "localhost" {
        return None;
    }

    let mut site = host.strip_prefix("www.").unwrap_or(&host).to_owned();
    // The scheme does not count, so neither does the default port of either scheme.
    if let Some(port) = port.filter(|port| !matches!(port, 80 | 443)) {
        site.push_str(&format!(":{port}"));
    }
    let (path, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
    let path = percent_decode_str(path).decode_utf8().unwrap_or(path.into());
    site.push_str(&path.trim_end_matches('/').to_lowercase());
    site.push_str(&query.to_lowercase());
    Some(site)
}

fn normalize_host(host: &str) -> Option<String> {
    if let Some(address) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        return Some(format!("[{}]", address.parse::<std::net::Ipv6Addr>().ok()?));
    }
    let ascii = idna::domain_to_ascii(host).ok()?;
    let ascii = ascii.strip_suffix('.').unwrap_or(&ascii);
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    ascii.split('.').all(is_label).then(|| ascii.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn site_addresses_lose_what_does_not_count() {
        for (identifier, normalized) in [
            ("https://example.com", "example.com"),
            (" HTTP://WWW.Example.COM:80/ ", "example.com"),
            ("www.example.com:443", "example.com"),
            ("example.com.", "example.com"),
            ("https://login:secret@example.com/#top", "example.com"),
            ("www.www.example.com", "www.example.com"),
            ("example.com:8080/Shop/", "example.com:8080/shop"),
            ("https://example.com/?Site=2", "example.com?site=2"),
            ("https://BÜCHER.example/Caf%C3%A9", "xn--bcher-kva.example/café"),
            ("xn--bcher-kva.example/café", "xn--bcher-kva.example/café"),
            ("LocalHost:8080", "localhost:8080"),
            ("http://Intranet/", "intranet"),
            ("http://192.0.2.1:80", "192.0.2.1"),
            ("https://[2001:DB8:0::1]:8443/", "[2001:db8::1]:8443"),
        ] {
            assert_eq!(Instance::parse(identifier).unwrap().normalized(), normalized, "{identifier}");
        }
    }

    #[test]
    fn anything_else_is_compared_exactly() {
        for identifier in [
            "Machine-A1",
            "AA:BB:CC:DD:EE:01",
            "Office PC v1.2",
            "User@Example.com",
            "ftp://Example.com",
            "https://",
            "A/b.c",
        ] {
            assert_eq!(Instance::parse(identifier).unwrap().normalized(), identifier);
        }
        assert_eq!(Instance::exact(" WWW.Example.com ").unwrap().normalized(), "WWW.Example.com");
    }
}

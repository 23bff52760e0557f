//! Keeps deliveries away from internal addresses. A name is checked once it is resolved, and the connection is made
//! to the very addresses that were checked.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

const URL_BYTES_MAX: usize = 2_048;
const INTERNAL_ADDRESS_ERROR: &str =
    "leads to an internal address, which needs LEDGER_WEBHOOKS_ALLOW_PRIVATE=true";

/// IANA's special-purpose ranges. Of IPv6, all that is outside 2000::/3 is internal too.
const NOT_PUBLIC: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 \
    192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
    2001::/23 2001:db8::/32 2002::/16 3fff::/20";
/// Under NAT64, this prefix and an IPv4 address stand for that address.
const NAT64: [u16; 6] = [0x64, 0xff9b, 0, 0, 0, 0];

#[derive(Clone, Copy)]
pub struct Guard {
    pub allows_private: bool,
}

impl Guard {
    /// Returns the normalized URL. It does no DNS lookup: a host name's addresses are checked when a delivery
    /// connects.
    pub fn check_url(self, text: &str) -> Result<Url, String> {
        let is_web =
            |url: &Url| matches!(url.scheme(), "http" | "https") && url.as_str().len() <= URL_BYTES_MAX;
        let url = Url::parse(text).ok().filter(is_web);
        let url =
            url.ok_or_else(|| format!("must be an http or https URL of at most {URL_BYTES_MAX} bytes"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("must not hold a user name or a password".to_owned());
        }
        let is_public = match url.host() {
            Some(Host::Ipv4(address)) => is_public(address.into()),
            Some(Host::Ipv6(address)) => is_public(address.into()),
            Some(Host::Domain(name)) => !matches!(
                name.trim_end_matches('.').rsplit('.').next(),
                Some("localhost" | "internal" | "local")
            ),
            None => false,
        };
        if is_public || self.allows_private { Ok(url) } else { Err(INTERNAL_ADDRESS_ERROR.to_owned()) }
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let Self { allows_private } = *self;
        Box::pin(async move {
            let addresses: Vec<SocketAddr> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            if !allows_private && !addresses.iter().all(|address| is_public(address.ip())) {
                return Err(format!("the name {INTERNAL_ADDRESS_ERROR}").into());
            }
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

fn is_public(address: IpAddr) -> bool {
    let address = match address.to_canonical() {
        IpAddr::V6(v6) if v6.segments()[..6] == NAT64 => Ipv4Addr::from_bits(v6.to_bits() as u32).into(),
        IpAddr::V6(v6) if v6.segments()[0] >> 13 != 1 => return false,
        address => address,
    };
    let mut ranges =
        NOT_PUBLIC.split(' ').map(|range| range.parse::<IpNet>().expect("the list holds ranges"));
    !ranges.any(|range| range.contains(&address))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::{self, HttpClient};

    const STRICT: Guard = Guard { allows_private: false };

    /// Nothing here is connected to.
    #[test]
    fn internal_addresses_are_refused_however_they_are_written() {
        let internal = "127.0.0.1 127.1 2130706433 0x7f.0.0.1 0177.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.0.1 169.254.0.1 \
            100.64.0.1 224.0.0.1 255.255.255.255 [::] [::1] [::ffff:10.0.0.1] [::10.0.0.1] [64:ff9b::10.0.0.1] [2002:a00:1::] \
            [fd00::1] [fe80::1] [ff02::1] localhost LOCALHOST. a.localhost db.internal";
        for host in internal.split(' ') {
            let url = format!("http://{host}:8080/hook");
            assert_eq!(STRICT.check_url(&url), Err(INTERNAL_ADDRESS_ERROR.to_owned()), "{host}");
            assert!(Guard { allows_private: true }.check_url(&url).is_ok(), "{host}");
        }
        for host in "example.com localhost.example.com 172.32.0.1 100.128.0.1 [2a00::1] [64:ff9b::172.32.0.1]"
            .split(' ')
        {
            assert!(STRICT.check_url(&format!("https://{host}/")).is_ok(), "{host}");
        }
        for url in
            ["", "example.com", "file:///etc/hosts", "javascript:alert(1)", "https://user:pass@example.com/"]
        {
            assert!(STRICT.check_url(url).is_err(), "{url}");
        }
    }

    #[tokio::test]
    async fn a_name_that_resolves_to_loopback_is_not_connected_to() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://localhost:{}/", listener.local_addr().unwrap().port());

        let error = http::send(HttpClient::resolving_with(STRICT).unwrap().post(url)).await.err().unwrap();

        assert!(error.to_string().contains(INTERNAL_ADDRESS_ERROR), "{error}");
        assert!(listener.accept().is_err());
    }
}

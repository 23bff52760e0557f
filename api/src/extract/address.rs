use std::net::{IpAddr, SocketAddr};

use axum::extract::{ConnectInfo, FromRequestParts, Request};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use ipnet::{IpNet, Ipv6Net};
use ledger_domain::Country;

use crate::App;
use crate::error::{ApiError, Result};

/// The client's full IP address, as the log records it.
pub struct ClientIp(pub IpAddr);

impl FromRequestParts<App> for ClientIp {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let peer =
            parts.extensions.get::<ConnectInfo<SocketAddr>>().ok_or_else(|| ApiError::internal("no peer"))?;
        Ok(Self(client_ip(peer.ip(), &parts.headers, &app.settings.trusted_proxies)))
    }
}

/// The client's address as rate limits count it: an IPv6 address stands for its /64.
#[derive(Clone, Copy)]
pub struct RateLimitAddress(pub IpAddr);

impl FromRequestParts<App> for RateLimitAddress {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        Ok(Self::from_ip(ClientIp::from_request_parts(parts, app).await?.0))
    }
}

impl RateLimitAddress {
    pub(crate) fn from_peer(peer: SocketAddr, headers: &HeaderMap, app: &App) -> Self {
        Self::from_ip(client_ip(peer.ip(), headers, &app.settings.trusted_proxies))
    }

    fn from_ip(ip: IpAddr) -> Self {
        Self(match ip {
            IpAddr::V6(address) => Ipv6Net::new_assert(address, 64).network().into(),
            v4 => v4,
        })
    }
}

/// The client's country, if a trusted proxy sent exactly one country header. A second one could be forged by the
/// client.
pub fn country(request: &Request, app: &App) -> Option<Country> {
    let peer = request.extensions().get::<ConnectInfo<SocketAddr>>()?.ip().to_canonical();
    app.settings.trusted_proxies.iter().find(|proxy| proxy.contains(&peer))?;
    let mut headers = request.headers().get_all(&app.settings.country_header).iter();
    Country::parse(headers.next().filter(|_| headers.next().is_none())?.to_str().ok()?).ok()
}

/// Walks `X-Forwarded-For` from the right for as long as each hop was reported by a trusted proxy.
fn client_ip(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut client = peer.to_canonical();
    while trusted.iter().any(|proxy| proxy.contains(&client))
        && let Some(hop) = hops.next().and_then(parse_hop)
    {
        client = hop.to_canonical();
    }
    client
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    hop.parse().ok().or_else(|| hop.parse::<SocketAddr>().ok().map(|socket| socket.ip()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_trusted_proxies_are_believed() {
        let trusted = ["127.0.0.0/8".parse().unwrap()];
        for (peer, forwarded, expected) in [
            ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
            ("127.0.0.1", "198.51.100.1", "198.51.100.1"),
            ("::ffff:127.0.0.1", "203.0.113.9, 198.51.100.1:4711, 127.0.0.2", "198.51.100.1"),
            ("127.0.0.1", "forged, [2001:db8::1]:443", "2001:db8::1"),
            ("127.0.0.1", "198.51.100.1, unknown", "127.0.0.1"),
        ] {
            let headers =
                HeaderMap::from_iter([("x-forwarded-for".parse().unwrap(), forwarded.parse().unwrap())]);
            assert_eq!(
                client_ip(peer.parse().unwrap(), &headers, &trusted).to_string(),
                expected,
                "{forwarded}"
            );
        }
    }
}

//! Access tokens (TS 33.180 annex B): JWTs in which an identity server names an MCPTT ID.

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;

use crate::base::Time;
use crate::directory::Id;

const MAX_LENGTH: usize = 8192;

#[derive(Clone, Default)]
pub struct TokenKeys {
    /// Each key with the algorithms it may verify, so that a token's `alg` cannot turn a public key into an HMAC
    /// secret.
    keys: Vec<(DecodingKey, &'static [Algorithm])>,
    pub issuer: Option<String>,
    pub audience: Option<String>,
}

#[derive(Deserialize)]
struct Claims {
    mcptt_id: String,
    exp: f64,
    nbf: Option<f64>,
}

impl TokenKeys {
    pub fn add_public_key(&mut self, pem: &[u8]) -> Result<(), &'static str> {
        use Algorithm::*;
        let kinds: [(_, &[Algorithm]); 3] = [
            (DecodingKey::from_rsa_pem(pem), &[RS256, RS384, RS512, PS256, PS384, PS512]),
            (DecodingKey::from_ec_pem(pem), &[ES256, ES384]),
            (DecodingKey::from_ed_pem(pem), &[EdDSA]),
        ];
        let is_public = memchr::memmem::find(pem, b"PUBLIC KEY-----").is_some();
        let key = kinds.into_iter().find_map(|(key, algorithms)| Some((key.ok()?, algorithms))).filter(|_| is_public);
        self.keys.push(key.ok_or("holds no RSA, ECDSA or Ed25519 public key in PEM")?);
        Ok(())
    }

    pub fn add_secret(&mut self, secret: &[u8]) {
        self.keys.push((DecodingKey::from_secret(secret), &[Algorithm::HS256, Algorithm::HS384, Algorithm::HS512]));
    }

    /// The MCPTT ID in a token, if one of the keys signed the token and it is valid at `now`.
    pub fn verify(&self, token: &str, now: Time) -> Option<Id> {
        let mut validation = Validation::default();
        // `exp` is checked below against `now`, because the library would read the system clock.
        (validation.validate_exp, validation.validate_aud) = (false, self.audience.is_some());
        for (claim, expected, field) in
            [("iss", &self.issuer, &mut validation.iss), ("aud", &self.audience, &mut validation.aud)]
        {
            *field = expected.clone().map(|expected| [expected].into());
            validation.required_spec_claims.extend(expected.as_ref().map(|_| claim.into()));
        }
        let claims: Claims = self.keys.iter().filter(|_| token.len() <= MAX_LENGTH).find_map(|(key, algorithms)| {
            validation.algorithms = algorithms.to_vec();
            Some(jsonwebtoken::decode(token, key, &validation).ok()?.claims)
        })?;
        let now = now.as_secs() as f64;
        (now < claims.exp && claims.nbf.is_none_or(|start| start <= now + 60.0))
            .then(|| Id::parse(&claims.mcptt_id).ok())?
    }
}

impl std::fmt::Debug for TokenKeys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TokenKeys").field("keys", &self.keys.len()).finish_non_exhaustive()
    }
}

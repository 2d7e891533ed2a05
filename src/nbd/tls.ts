/** Turns a connection into a TLS one, on either side. Each side always verifies the other. */
import { constants } from 'node:crypto';
import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import {
  checkServerIdentity,
  connect,
  createServer,
  type ConnectionOptions,
  type SecureContextOptions,
  type TLSSocket,
} from 'node:tls';
import type { Address } from '../io/address.js';
import { errorMessage, ForebayError } from '../util/errors.js';
import type { Certificates, ClientCredentials, ServerCredentials } from './credentials.js';

interface Secured {
  readonly socket: Duplex;
  /** The common name of the client's certificate, or the user of its key. */
  readonly identity: string | undefined;
}

export type AcceptTls = (plain: Duplex) => Promise<Secured>;
export type ConnectTls = (plain: Duplex) => Promise<Duplex>;

/** Renegotiation could change the identity after it was checked. */
const PROTOCOL: SecureContextOptions = { minVersion: 'TLSv1.2', secureOptions: constants.SSL_OP_NO_RENEGOTIATION };

/** In TLS 1.3 a pre-shared key works only with SHA-256. The TLS 1.2 suites are those with forward secrecy. */
const PSK_CIPHERS =
  'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:ECDHE-PSK-CHACHA20-POLY1305:ECDHE-PSK-AES128-CBC-SHA256';

export function acceptTls(plain: Duplex, credentials: ServerCredentials): Promise<Secured> {
  return new Promise((resolve, reject) => {
    let user: string | undefined;
    // A new server has a new ticket key, so no client can resume a session and skip the checks.
    const server = createServer({
      ...PROTOCOL,
      ...('keys' in credentials
        ? {
            ciphers: PSK_CIPHERS,
            pskCallback: (_: unknown, name: string) => credentials.keys.get((user = name)) ?? null,
          }
        : { ...credentials, requestCert: true, rejectUnauthorized: true }),
    });
    server.on('secureConnection', (socket) => {
      // Node only reports a damaged record, and leaves the socket open.
      socket.on('error', () => socket.destroy());
      resolve({ socket, identity: user ?? commonName(socket) });
    });
    server.on('tlsClientError', (error, socket) => {
      socket.destroy();
      reject(new ForebayError(describeTlsError(socket.authorizationError ?? error)));
    });
    server.emit('connection', plain);
  });
}

/** @param hostname what the server's certificate must name, or null for anything */
export function connectTls(plain: Duplex, credentials: ClientCredentials, hostname: string | null): Promise<Duplex> {
  return new Promise((resolve, reject) => {
    const proof = 'psk' in credentials ? provingKey(credentials) : provingCertificate(credentials, hostname);
    // Stated, because NODE_TLS_REJECT_UNAUTHORIZED changes the default.
    const socket = connect({ ...PROTOCOL, ...proof, socket: plain, rejectUnauthorized: true }, () => resolve(socket));
    const fail = (error: unknown): void => {
      socket.destroy();
      reject(new ForebayError(`TLS failed: ${describeTlsError(error)}`));
    };
    socket.on('error', fail).on('close', () => fail('the connection was closed'));
  });
}

/** The name that a server's certificate is checked against, unless another is given. */
export function hostnameOf(address: Address): string {
  return 'host' in address ? address.host : 'localhost';
}

/** OpenSSL's reason, without its codes and source lines. */
export function describeTlsError(error: unknown): string {
  const { library, reason } = error as { library?: string; reason?: string };
  return library && reason ? reason : errorMessage(error);
}

function provingKey(key: { identity: string; psk: Buffer }): ConnectionOptions {
  return {
    ciphers: PSK_CIPHERS,
    pskCallback: () => key,
    // A server may pass over the key and show a certificate, which proves nothing here.
    checkServerIdentity: (_, certificate) => (certificate?.raw ? new Error('the server has no key') : undefined),
  };
}

function provingCertificate(certificates: Certificates, hostname: string | null): ConnectionOptions {
  return {
    ...certificates,
    servername: hostname === null || isIP(hostname) ? undefined : hostname,
    checkServerIdentity: (_, certificate) =>
      hostname === null ? undefined : checkServerIdentity(hostname, certificate),
  };
}

/** A certificate with no common name, or with several, has no identity. */
function commonName(socket: TLSSocket): string | undefined {
  const name: unknown = socket.getPeerCertificate().subject?.CN;
  return typeof name === 'string' ? name : undefined;
}

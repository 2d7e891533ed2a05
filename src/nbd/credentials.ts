/** Reads TLS credentials in the layouts of QEMU, nbdkit and libnbd. No error quotes what a file holds. */
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import { errorCode, errorMessage, UsageError } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import { shellWords } from '../util/shell.js';
import { formatSize, MiB } from '../util/units.js';

export interface Certificates {
  readonly ca: string;
  readonly crl: string[];
  readonly cert?: string;
  readonly key?: string;
}

export type ServerCredentials = Certificates | { readonly keys: ReadonlyMap<string, Buffer> };
export type ClientCredentials = Certificates | { readonly identity: string; readonly psk: Buffer };

type Warner = Pick<Logger, 'warn'>;

const LARGEST_FILE_BYTES = 16 * MiB;
const KEY_LINE = /^([^:\p{Cc}]{1,128}):((?:[0-9a-f]{2}){16,256})$/iu;
const KEY_ADVICE = 'Each line is USER:KEY, with a key of 16 to 256 bytes in hexadecimal: openssl rand -hex 32';

/** Resolves the path of a credential. It refuses a key that was given instead of a path, before a message can quote it. */
export function credentialPath(text: string, directory = '.'): string {
  if (!/:[0-9a-f]{32,}\s*$|-----BEGIN/i.test(text)) return resolve(directory, text);
  throw new UsageError('a key was given where its file belongs. Save it in a private file, and name that.');
}

/** @param needsOwn whether the side must have a certificate; a client may do without */
export async function readCertificates(
  logger: Warner,
  directory: string,
  side: 'server' | 'client',
  needsOwn: boolean,
): Promise<Certificates> {
  const [caPath, crlPath, certPath, keyPath] = ['ca-cert', 'ca-crl', `${side}-cert`, `${side}-key`].map((name) =>
    join(directory, `${name}.pem`),
  ) as [string, string, string, string];
  const ca = await readText(caPath, "Put the authority's certificate there.");
  parse(caPath, 'a certificate', () => new X509Certificate(ca));
  const crl = existsSync(crlPath) ? await readRevocations(crlPath) : [];
  if (!needsOwn && !existsSync(certPath) && !existsSync(keyPath)) return { ca, crl };

  const cert = await readText(certPath, `Put this host's ${side} certificate there.`);
  const key = await readText(keyPath, `Put the key of ${side}-cert.pem there.`, logger);
  const certificate = parse(certPath, 'a certificate', () => new X509Certificate(cert));
  if (!certificate.checkPrivateKey(parse(keyPath, 'a private key with no passphrase', () => createPrivateKey(key))))
    throw new UsageError(`${keyPath} is not the key of ${certPath}. Put the two that belong together there.`);
  return { ca, crl, cert, key };
}

export async function readKeys(logger: Warner, path: string): Promise<Map<string, Buffer>> {
  const keys = new Map<string, Buffer>();
  for (const [index, line] of (await readText(path, KEY_ADVICE, logger)).split('\n').entries()) {
    if (line.trim() === '') continue;
    const [, user, key] = KEY_LINE.exec(line.trim()) ?? [];
    if (!user || !key) throw new UsageError(`${path}, line ${index + 1}: this is not a key. ${KEY_ADVICE}`);
    if (keys.has(user)) throw new UsageError(`${path}, line ${index + 1}: its user has a key already. Keep one.`);
    keys.set(user, Buffer.from(key, 'hex'));
  }
  if (keys.size === 0) throw new UsageError(`${path} has no keys. ${KEY_ADVICE}`);
  return keys;
}

export function keyOf(keys: ReadonlyMap<string, Buffer>, user: string, path: string): ClientCredentials {
  const psk = keys.get(user);
  if (psk) return { identity: user, psk };
  throw new UsageError(`${path} has no key for the user ${user}. Add one, or name another user.`);
}

/** Splits the file: each authority in a chain has its own list, and Node reads only the first one in a text. */
async function readRevocations(path: string): Promise<string[]> {
  const text = await readText(path, 'Put the revocation list there, or remove it.');
  const crl = text.match(/-----BEGIN X509 CRL-----[^-]*-----END X509 CRL-----/g) ?? ['none'];
  parse(path, 'a revocation list', () => createSecureContext({ ca: [], crl }));
  return crl;
}

/** @param secretWarner given for a secret file, to warn if other users can read it */
async function readText(path: string, advice: string, secretWarner?: Warner): Promise<string> {
  try {
    const found = await stat(path);
    if (!found.isFile()) throw new Error('it is not a regular file');
    if (found.size > LARGEST_FILE_BYTES) throw new Error(`it is larger than ${formatSize(LARGEST_FILE_BYTES)}`);
    if (found.mode & 0o044)
      secretWarner?.warn({ path }, `other users can read a key; run: ${shellWords('chmod', '600', path)}`);
    return await readFile(path, 'utf8');
  } catch (error) {
    if (errorCode(error) === 'EACCES') throw new UsageError(`cannot read ${path}. Give it to this user with chown.`);
    const cause = errorCode(error) === 'ENOENT' ? 'it does not exist' : errorMessage(error);
    throw new UsageError(`cannot read ${path}: ${cause}. ${advice}`);
  }
}

function parse<T>(path: string, expected: string, read: () => T): T {
  try {
    return read();
  } catch {
    throw new UsageError(`${path} is not ${expected}. Replace it with one, in PEM format.`);
  }
}

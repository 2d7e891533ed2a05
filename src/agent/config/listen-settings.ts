/** Where an agent listens, and how it carries and secures its connections. Both the configuration and flags can set these. */
import { z } from 'zod';
import type { TlsSettings } from '../../frontend/tls.js';
import type { Address, TcpAddress, UnixAddress } from '../../io/address.js';
import type { IoSetting } from '../../io/io-engine.js';
import { credentialPath } from '../../nbd/credentials.js';
import { UsageError } from '../../util/errors.js';
import { scalar, section } from './schema.js';

export interface ListenSettings {
  /** The NBD addresses. If the list is empty, the agent listens on a private Unix socket. */
  readonly listen: readonly Address[];
  readonly admin?: UnixAddress;
  readonly metrics?: TcpAddress;
  readonly socketMode?: number;
  readonly io?: IoSetting;
  /** Allows addresses that other machines can reach, without TLS. */
  readonly insecure?: boolean;
  /** The configuration's `tls` section. */
  readonly tls?: TlsSettings;
  /** The two flags that override the credentials in that section. */
  readonly tlsCertificates?: string;
  readonly tlsPsk?: string;
}

export function tlsSchema(here: string): z.ZodType<TlsSettings> {
  const path = scalar((text) => credentialPath(text, here)).optional();
  const name = scalar((text) => {
    if (!text.includes(':')) return text;
    throw new UsageError('Write the name alone, with no colon.');
  }).optional();
  return section({
    certificates: path,
    psk: path,
    user: name,
    hostname: scalar(String).optional(),
    agents: z.array(scalar(String)).min(1, 'list at least one.').optional(),
  }).refine(({ certificates, psk }) => !certificates !== !psk, 'give either certificates or psk.');
}

export function chooseTls({ tls, tlsCertificates, tlsPsk }: ListenSettings): TlsSettings | undefined {
  if (!tlsCertificates && !tlsPsk) return tls;
  return {
    ...tls,
    certificates: tlsCertificates && credentialPath(tlsCertificates),
    psk: tlsPsk && credentialPath(tlsPsk),
  };
}

/** Whether a host stands for all of this machine's addresses, so that no client can connect to it by that name. */
export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

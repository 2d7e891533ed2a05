/** The `tls` section of the configuration, and the flags that override it. */
import { z } from 'zod';
import { UsageError } from '../../util/errors.js';
import { credentialPath } from '../../nbd/credentials.js';
import { scalar, section } from './schema.js';

/** It has either `certificates` or `psk`. */
export interface TlsSettings {
  readonly certificates?: string;
  readonly psk?: string;
  /** Whose pre-shared key this agent forwards with. */
  readonly user?: string;
  /** What other agents' certificates must name, if not the host that they advertise. */
  readonly hostname?: string;
  /** The identities that may forward to this agent. */
  readonly agents?: readonly string[];
}

export interface TlsChoices {
  readonly tls?: TlsSettings;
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

export function chooseTls({ tls, tlsCertificates, tlsPsk }: TlsChoices): TlsSettings | undefined {
  if (!tlsCertificates && !tlsPsk) return tls;
  return {
    ...tls,
    certificates: tlsCertificates && credentialPath(tlsCertificates),
    psk: tlsPsk && credentialPath(tlsPsk),
  };
}

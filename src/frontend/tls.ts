import type { Address } from '../io/address.js';
import {
  keyOf,
  readCertificates,
  readKeys,
  type ClientCredentials,
  type ServerCredentials,
} from '../nbd/credentials.js';
import { acceptTls, connectTls, hostnameOf, type AcceptTls, type ConnectTls } from '../nbd/tls.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import { Semaphore } from '../util/parallel.js';
import { tryCertificates } from './tls-trial.js';

const DEFAULT_USER = 'forebay';

/** Exactly one of `certificates` and `psk` is set. */
export interface TlsSettings {
  readonly certificates?: string;
  readonly psk?: string;
  /** The user whose pre-shared key this agent presents to other agents. */
  readonly user?: string;
  /** The name that other agents' certificates must have. The default is the host that each advertises. */
  readonly hostname?: string;
  /** The identities that may forward to this agent. */
  readonly agents?: readonly string[];
}

interface Credentials {
  readonly server: ServerCredentials;
  /** What this agent presents to other agents, and the identity that this proves to them. */
  readonly client?: ClientCredentials;
  readonly identity?: string;
}

/** An agent's own credentials, as a server and as a client of other agents. */
export class AgentTls {
  private readonly reloads = new Semaphore();

  private constructor(
    private readonly settings: TlsSettings,
    private readonly read: () => Promise<Credentials>,
    private credentials: Credentials,
  ) {}

  /** @param forwards whether this agent forwards requests to other agents, and so needs a client's credentials too */
  static async load(logger: Logger, settings: TlsSettings, forwards: boolean): Promise<AgentTls> {
    const read = (): Promise<Credentials> => readCredentials(logger, settings, forwards);
    return new AgentTls(settings, read, await read());
  }

  readonly accept: AcceptTls = (plain) => acceptTls(plain, this.credentials.server);

  towards(address: Address): ConnectTls {
    return async (plain) => {
      const { client } = this.credentials;
      if (!client)
        throw new ForebayError('cannot forward over TLS, because the configuration of this agent has no redis key');
      return connectTls(plain, client, this.settings.hostname ?? hostnameOf(address));
    };
  }

  /**
   * Whether a client is another agent. Without `tls.agents`, the others are assumed to be named like this one: if its own
   * identity is its host id, every host id counts, and otherwise all agents must share its identity.
   */
  isAgent(identity: string, hostId: string, hostIds: readonly string[]): boolean {
    const own = this.credentials.identity;
    return (this.settings.agents ?? (own === hostId ? hostIds : [own])).includes(identity);
  }

  reload(): Promise<void> {
    return this.reloads.take(async () => {
      this.credentials = await this.read().catch((error: unknown) => {
        throw new ForebayError(`the TLS credentials were not reloaded, and the old ones stay: ${errorMessage(error)}`);
      });
    });
  }
}

async function readCredentials(logger: Logger, settings: TlsSettings, forwards: boolean): Promise<Credentials> {
  const { certificates, psk, user = DEFAULT_USER } = settings;
  if (psk) {
    const keys = await readKeys(logger, psk);
    return { server: { keys }, ...(forwards && { client: keyOf(keys, user, psk), identity: user }) };
  }
  const server = await readCertificates(logger, certificates!, 'server', true);
  const client = forwards ? await readCertificates(logger, certificates!, 'client', true) : undefined;
  const identity = await tryCertificates(certificates!, server, client);
  if (client && identity === undefined)
    throw new UsageError(`${certificates}/client-cert.pem has no identity. Issue it with one common name.`);
  return { server, client, identity };
}

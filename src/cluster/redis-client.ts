/** What the agent and `forebay doctor` share in talking to Redis, so that the doctor tries what an agent does. */
import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { Redis, SentinelConnector, type RedisOptions } from 'ioredis';
import { errorMessage } from '../util/errors.js';

/**
 * The script behind `Bus.campaign`. It is safe to run twice.
 * KEYS: the coordinator's key. ARGV: the token, the highest term known, 1 to stand for election, and the term's length
 * in milliseconds.
 */
export const CAMPAIGN = `
local holder, term = unpack(redis.call('HMGET', KEYS[1], 'holder', 'term'))
if not holder and ARGV[3] ~= '1' then return false end
if not holder or (holder == ARGV[1] and tonumber(term) < tonumber(ARGV[2])) then
  holder, term = ARGV[1], tostring(ARGV[2] + 1)
  redis.call('HSET', KEYS[1], 'holder', holder, 'term', term)
end
if holder == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[4]) end
return { holder, term }`;

/** The script behind `Bus.resign`. KEYS: the coordinator's key. ARGV: the token. */
export const RESIGN = `if redis.call('HGET', KEYS[1], 'holder') == ARGV[1] then redis.call('DEL', KEYS[1]) end`;

export interface RedisNames {
  /** The key that says who the coordinator is. */
  readonly coordinatorKey: string;
  channelOf(host: string): string;
}

/** @param suffix tells apart clusters that have the same name. Agents of format 1 use none. */
export function redisNames(cluster: string, suffix?: string): RedisNames {
  const end = suffix === undefined ? '' : `:${suffix}`;
  return {
    coordinatorKey: `forebay:${cluster}:coordinator${end}`,
    channelOf: (host) => `forebay:${cluster}:host:${host}${end}`,
  };
}

/** Makes a Redis client. Over TLS the client sends each server's name (SNI), which Node does not do by default. */
export function openRedis(options: RedisOptions): Redis {
  if (typeof options.tls !== 'object') return new Redis(options);
  if (!options.sentinels) return new Redis({ ...options, tls: withServerName(options.host, options.tls) });
  return new Redis({ ...options, Connector: NamingSentinelConnector as unknown as RedisOptions['Connector'] });
}

/** Whether Redis answered with an error, as opposed to not answering. */
export function isRefusal(error: unknown): boolean {
  return error instanceof Error && error.name === 'ReplyError';
}

/** Tells an operator what to do about an error that Redis answered with. */
export function adviseOnRefusal(cause: string, cluster: string): string {
  if (/\bOOM\b/.test(cause)) return 'Redis is at its maxmemory. Raise that, or free some of its memory.';
  if (/\bREADONLY\b/.test(cause)) return 'This Redis is a read-only replica. Name the primary, or its Sentinels.';
  if (/\bMISCONF\b/.test(cause)) return 'Redis cannot save to its disk. Repair that, or turn its persistence off.';
  if (/\bNOREPLICAS\b/.test(cause)) return 'Bring back the replicas of this Redis, or lower min-replicas-to-write.';
  return (
    'Allow EVAL, HGET, HMGET, HSET, PEXPIRE, DEL, PUBLISH and SUBSCRIBE ' +
    `on the keys and channels forebay:${cluster}:*`
  );
}

/**
 * Describes an error without any password. Redis quotes the arguments of a command that it does not know, and that
 * command may be AUTH. It may cut them short, so the whole quotation is dropped.
 */
export function describeRedisError(error: unknown, { password, sentinelPassword }: RedisOptions): string {
  return [password, sentinelPassword].reduce<string>(
    (text, secret) => (secret ? text.replaceAll(secret, '***') : text),
    errorMessage(error).replace(/,? with args beginning with.*/s, ''),
  );
}

/**
 * Adds the server's name, unless the configuration gives one. TLS allows neither an IP address nor a final dot in it.
 */
function withServerName(host: string | undefined, tls: ConnectionOptions = {}): ConnectionOptions {
  return host === undefined || isIP(host) ? tls : { servername: host.replace(/\.$/, ''), ...tls };
}

interface Endpoint {
  readonly host: string;
}

/** The methods that ioredis's types keep private. `test/cluster/redis-connection.test.js` fails if they change. */
const OpenSentinelConnector = SentinelConnector as unknown as new (options: RedisOptions) => {
  readonly options: RedisOptions;
  connectToSentinel(endpoint: Endpoint, options?: RedisOptions): Redis;
  resolveMaster(client: Redis): Promise<Endpoint | null>;
};

/** ioredis takes one set of TLS options for all Sentinels and one for any primary, but each has a name of its own. */
class NamingSentinelConnector extends OpenSentinelConnector {
  override connectToSentinel(endpoint: Endpoint, options?: RedisOptions): Redis {
    const tls = withServerName(endpoint.host, this.options.sentinelTLS);
    return super.connectToSentinel(endpoint, { ...options, tls });
  }

  override async resolveMaster(client: Redis): Promise<Endpoint | null> {
    const primary = await super.resolveMaster(client);
    return primary && { ...primary, ...withServerName(primary.host) };
  }
}

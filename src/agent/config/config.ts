/** An agent's configuration. `docs/configuration.md` explains each key. */
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { dirname, resolve } from 'node:path';
import type { RedisOptions } from 'ioredis';
import { z } from 'zod';
import { CACHE_POLICIES } from '../../cache/policy.js';
import { LARGEST_CACHE_BYTES, parseCacheSize, type CacheSettings } from '../../cache/pool-cache.js';
import { DESTAGE_ORDERS, type DestageOrder } from '../../destage/round.js';
import { DEFAULT_SETTINGS, MAX_AGE_IN_WINDOWS } from '../../engine/locked-disk.js';
import { parseAddress, parseAdminAddress, parseSocketMode, parseTcpAddress, type Address } from '../../io/address.js';
import { parseIoSetting } from '../../io/io-engine.js';
import { parseCapacity } from '../../log/layout.js';
import type { FailoverSettings } from '../../log/replica-set.js';
import { credentialPath } from '../../nbd/credentials.js';
import type { BalanceSettings } from '../../placement/hosts.js';
import type { RankSettings } from '../../placement/rank.js';
import { findLackOfZones } from '../../placement/zones.js';
import type { Schedule } from '../../scheduler/schedule.js';
import { UsageError } from '../../util/errors.js';
import { parseName } from '../../util/names.js';
import { MiB, parseRateLimit, parseSize, parseTimeSpan, wholeNumber } from '../../util/units.js';
import { balanceSchema } from './balance-settings.js';
import { readConfigFile } from './file.js';
import { tlsSchema, type ListenSettings } from './listen-settings.js';
import { parseCopies, placementSchema, type Copies } from './placement-settings.js';
import { findFault, parseTimeZone, schedulesSchema } from './schedule-settings.js';
import { named, scalar, section, yesOrNo } from './schema.js';
import { ZONE_OF_LOCAL_POOL } from './warnings.js';

export interface Config extends ListenSettings {
  readonly path: string;
  readonly cluster: string;
  readonly hostId: string;
  /** What can fail together with this host. By default each host is a zone of its own. */
  readonly zone?: string;
  readonly redis?: RedisOptions;
  readonly catalog: string;
  readonly pools: Readonly<
    Record<string, { path: string; capacity: number; isLocal: boolean; zone?: string; speed?: number }>
  >;
  readonly datastores: Readonly<Record<string, { path?: string; maxRate: number; speed?: number }>>;
  /** How many replicas the log of a new disk gets. */
  readonly copies: Copies;
  /** When a replica of a log is given up. */
  readonly mirror: FailoverSettings;
  readonly placement: RankSettings;
  readonly balance: BalanceSettings;
  readonly destage: { windowMs: number; maxAgeMs: number; order: DestageOrder; rejoinBytes: number };
  readonly cache: CacheSettings;
  readonly timeZone: string;
  readonly schedules: readonly Schedule[];
  readonly ioTimeoutMs: number;
  readonly advertise?: Address;
  readonly fenceCommand?: readonly string[];
  readonly onHostFailure?: readonly string[];
}

/** A pool or datastore that hangs keeps some threads busy, so there must be few enough that threads are left. */
export const MOST_POOLS = 8;
export const MOST_DATASTORES = 32;

/** The keys under `destage` that the rate plan uses. The scenarios of `forebay simulate` have them too. */
export const PLAN_KEYS = {
  window: scalar(parseTimeSpan).default(DEFAULT_SETTINGS.windowMs),
  maxAge: scalar(parseTimeSpan).optional(),
  rejoinSize: scalar(parseSize).default(16 * MiB),
};

const DEFAULT_FAILOVER: FailoverSettings = { tries: 3, timeoutMs: 2000 };

export async function readConfig(file: string, hostId?: string): Promise<Config> {
  const here = dirname(resolve(file));
  const path = scalar((text) => resolve(here, text));
  const address = <T>(parse: (text: string) => T): z.ZodType<T, string> =>
    scalar((text) => parse(text.replace(/^unix:(.+)/s, (_, socket: string) => `unix:${resolve(here, socket)}`)));
  const command = z.array(scalar(String)).min(1, 'name a program.');
  const speed = scalar(parseRateLimit).optional();

  const { pools, destage, cache, mirror, ioTimeout, ...given } = await readConfigFile(
    file,
    section({
      cluster: scalar(parseName).default('default'),
      hostId: scalar(parseName).optional(),
      zone: scalar(parseName).optional(),
      redis: redisSchema(here).optional(),
      catalog: path,
      pools: named(
        section({
          path,
          capacity: scalar(parseCapacity).default(DEFAULT_SETTINGS.capacityBytes),
          zone: scalar(parseName).optional(),
          local: yesOrNo.optional(),
          speed,
        }),
        1,
        MOST_POOLS,
      ),
      datastores: named(
        section({ path: path.optional(), maxRate: scalar(parseRateLimit).default(Infinity), speed }),
        1,
        MOST_DATASTORES,
      ),
      copies: scalar(parseCopies).default(1),
      mirror: section({
        tries: scalar(wholeNumber(1, 10)).default(DEFAULT_FAILOVER.tries),
        timeout: scalar(parseTimeSpan).optional(),
      }).prefault({}),
      placement: placementSchema,
      balance: balanceSchema.prefault({}),
      destage: section({
        ...PLAN_KEYS,
        order: scalar((text) => text.toLowerCase())
          .pipe(z.enum(DESTAGE_ORDERS, 'write fifo or coalesce.'))
          .default(DEFAULT_SETTINGS.order),
      }).prefault({}),
      cache: section({
        policy: scalar((text) => text.toLowerCase())
          .pipe(z.enum(CACHE_POLICIES, 'write blend, lru, lfu or none.'))
          .default(DEFAULT_SETTINGS.cachePolicy),
        size: scalar(parseCacheSize).default(LARGEST_CACHE_BYTES),
      }).prefault({}),
      timeZone: scalar(parseTimeZone).default('UTC'),
      schedules: schedulesSchema().default([]),
      ioTimeout: scalar(parseTimeSpan).default(DEFAULT_SETTINGS.ioTimeoutMs),
      listen: z.preprocess((value) => [value].flat(), z.array(address(parseAddress))).default([]),
      advertise: address(parseAddress).optional(),
      admin: address(parseAdminAddress).optional(),
      metrics: scalar(parseTcpAddress).optional(),
      socketMode: scalar(parseSocketMode).optional(),
      io: scalar(parseIoSetting).default('auto'),
      insecure: yesOrNo.optional(),
      tls: tlsSchema(here).optional(),
      fenceCommand: command.optional(),
      onHostFailure: command.optional(),
    }).transform(async (all, context) => {
      const names = Object.keys(all.datastores);
      for (const [index, schedule] of all.schedules.entries()) {
        const message = names.includes(schedule.datastore ?? names[0]!)
          ? await findFault(schedule, all.timeZone)
          : `there is no such datastore. Name one of: ${names.join(', ')}.`;
        if (message) context.addIssue({ code: 'custom', message, path: ['schedules', index] });
      }
      const local = Object.entries(all.pools).filter(([, pool]) => pool.local);
      const lack = all.copies === 2 && findLackOfZones(all.pools, (pool) => all.redis && pool.local);
      if (lack && all.redis && local.length > 0) {
        for (const [name] of local.filter(([, pool]) => pool.zone !== undefined))
          context.addIssue({ code: 'custom', message: ZONE_OF_LOCAL_POOL, path: ['pools', name, 'zone'] });
      } else if (lack) {
        const message =
          local.length > 0
            ? 'the second copy of a log in a local pool goes to another host, and without redis there is none. Add redis.'
            : `${lack}. Add a pool in another zone. If each host has a drive of its own, give that pool local: true instead.`;
        context.addIssue({ code: 'custom', message, path: ['copies'] });
      }
      if ((all.mirror.timeout ?? 0) >= all.ioTimeout) {
        const message = 'it must be shorter than ioTimeout, or requests would fail before a replica is given up.';
        context.addIssue({ code: 'custom', message, path: ['mirror', 'timeout'] });
      }
      return all;
    }),
  );
  const { window: windowMs, maxAge, order, rejoinSize } = destage;
  return {
    ...given,
    path: resolve(file),
    hostId: hostId ?? given.hostId ?? parseName(hostname()),
    // `local` keeps staged writes out of a pool that a successor could not read. Without Redis there is no successor.
    pools: Object.fromEntries(
      Object.entries(pools).map(([name, { local, ...pool }]) => [name, { ...pool, isLocal: !!(local && given.redis) }]),
    ),
    cache: { policy: cache.policy, sizeBytes: cache.size },
    destage: { windowMs, maxAgeMs: maxAge ?? windowMs * MAX_AGE_IN_WINDOWS, order, rejoinBytes: rejoinSize },
    mirror: { tries: mirror.tries, timeoutMs: mirror.timeout ?? Math.min(DEFAULT_FAILOVER.timeoutMs, ioTimeout / 2) },
    ioTimeoutMs: ioTimeout,
  };
}

/** The `redis` key is a URL, or a section with either a URL or a list of Redis Sentinels. */
function redisSchema(here: string): z.ZodType<RedisOptions> {
  const text = scalar(String).optional();
  const contents = scalar((file) => readFileSync(credentialPath(file, here))).optional();
  const settings = section({
    url: scalar(parseRedisUrl).optional(),
    sentinels: z.array(scalar(parseTcpAddress)).min(1).optional(),
    name: text,
    username: text,
    password: text,
    sentinelUsername: text,
    sentinelPassword: text,
    tls: section({ ca: contents, cert: contents, key: contents, servername: text }).optional(),
  })
    .refine(({ url, sentinels, name }) => (sentinels ? name && !url : url), 'give either url, or sentinels and name.')
    .transform(({ url, ...rest }): RedisOptions => {
      const given = Object.fromEntries(Object.entries(rest).filter(([, value]) => value !== undefined));
      return {
        ...url,
        ...given,
        ...(rest.sentinels && rest.tls && { sentinelTLS: rest.tls, enableTLSForSentinelMode: true }),
      };
    });
  return z.preprocess((value) => (typeof value === 'string' ? { url: value } : value), settings);
}

/** The error leaves the text out, since it may hold a password. */
function parseRedisUrl(text: string): RedisOptions {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.hostname || !/^rediss?:$/.test(url.protocol) || !/^(\/\d*)?$/.test(url.pathname + url.search + url.hash)) {
    throw new UsageError('Write it like redis://[USER:PASSWORD@]HOST[:PORT][/DB], or with rediss:// for TLS.');
  }
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || 6379),
    db: Number(url.pathname.slice(1)),
    username: decodeURIComponent(url.username) || undefined,
    password: decodeURIComponent(url.password) || undefined,
    tls: url.protocol === 'rediss:' ? {} : undefined,
  };
}

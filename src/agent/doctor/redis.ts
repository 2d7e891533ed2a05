/** Tries what agents ask of Redis, on a key and a channel that none of them uses. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import type { Redis, RedisOptions } from 'ioredis';
import { TERM_LAPSES_MS } from '../../cluster/bus.js';
import {
  adviseOnRefusal,
  CAMPAIGN,
  describeRedisError,
  openRedis,
  redisNames,
  RESIGN,
} from '../../cluster/redis-client.js';
import { finishesWithin, systemClock } from '../../util/clock.js';
import { ignore } from '../../util/errors.js';
import { formatDuration, formatSize } from '../../util/units.js';
import { failure, ok, PATIENCE_MS, warning, type Result } from './finding.js';
import { judgeSkew } from './host.js';

const ONE_TRY = {
  lazyConnect: true,
  enableOfflineQueue: false,
  retryStrategy: () => null,
  sentinelRetryStrategy: () => null,
  commandTimeout: PATIENCE_MS,
} satisfies RedisOptions;

/** Run on a key that does not exist, so that the doctor makes none that it cannot remove. */
const TRY_REMOVAL = `redis.call('PEXPIRE', KEYS[1], 1000) redis.call('DEL', KEYS[1])`;
const NEARLY_FULL = 0.9;

export async function checkRedis(options: RedisOptions, cluster: string): Promise<Result[]> {
  // No host's id starts with a dot.
  const name = `.doctor-${randomBytes(8).toString('hex')}`;
  const [commands, messages] = [openRedis({ ...options, ...ONE_TRY }), openRedis({ ...options, ...ONE_TRY })];
  const attempt = async (check: string, success: string, work: Promise<unknown>, fix?: string): Promise<Result> => {
    try {
      if (await finishesWithin(systemClock, PATIENCE_MS, work)) return ok(check, success);
      return failure(
        check,
        `no answer within ${formatDuration(PATIENCE_MS)}`,
        fix ?? 'Check the load on Redis, and the network.',
      );
    } catch (error) {
      const cause = describeRedisError(error, options);
      return failure(check, cause, fix ?? adviseOnRefusal(cause, cluster));
    }
  };
  try {
    const reached = await attempt(
      'reachable',
      'it answers',
      Promise.all([connect(commands), connect(messages)]),
      "Start Redis, and check the configuration's address, database, password and certificates.",
    );
    if (reached.verdict !== 'ok') return [reached];
    const results = await Promise.all([
      attempt('scripts', 'a coordinator can be elected', elect(commands, cluster, name)),
      attempt('messages', 'what is published arrives', echo(commands, messages, cluster, name)),
      checkMemory(commands),
      compareClock(commands),
    ]);
    return [reached, ...results.flat(), ...judgeAccess(options)];
  } finally {
    for (const client of [commands, messages]) client.disconnect();
  }
}

/** The cause of a failure comes as an `error` event. The promise of `connect` says only that the connection is closed. */
function connect(client: Redis): Promise<void> {
  return new Promise((resolve, reject) => void client.on('error', reject).connect().then(resolve, reject));
}

/**
 * Runs the agents' own scripts. A simpler one would not do: at its maxmemory, Redis refuses these but accepts a script
 * that begins with a delete.
 */
async function elect(client: Redis, cluster: string, name: string): Promise<void> {
  const { coordinatorKey: place } = redisNames(cluster, name);
  // This call only reads the key that is shared with older agents, but Redis checks the right to write it all the same.
  await client.eval(CAMPAIGN, 1, redisNames(cluster).coordinatorKey, name, 0, 0, TERM_LAPSES_MS);
  await client.eval(TRY_REMOVAL, 1, place);
  await client.eval(CAMPAIGN, 1, place, name, 0, 1, TERM_LAPSES_MS);
  await client.eval(RESIGN, 1, place, name);
}

async function echo(sender: Redis, receiver: Redis, cluster: string, name: string): Promise<void> {
  const channel = redisNames(cluster, name).channelOf(name);
  await receiver.subscribe(channel, redisNames(cluster).channelOf(name));
  await Promise.all([once(receiver, 'message'), sender.publish(channel, '')]);
}

/** A Redis that evicts keys takes every write, but may throw out the coordinator's key. */
async function checkMemory(client: Redis): Promise<Result> {
  const info = await client.info('memory').catch(() => '');
  const read = (field: string): number => Number(new RegExp(`^${field}:(\\d+)`, 'm').exec(info)?.[1]);
  const [usedBytes, mostBytes] = [read('used_memory'), read('maxmemory')];
  if (Number.isNaN(usedBytes + mostBytes))
    return warning('memory', 'Redis does not say how full it is', 'Allow INFO, or check its maxmemory by hand.');
  if (mostBytes === 0) return ok('memory', 'it has no maxmemory');
  const message = `it uses ${formatSize(usedBytes)} of its maxmemory of ${formatSize(mostBytes)}`;
  if (usedBytes < NEARLY_FULL * mostBytes) return ok('memory', message);
  return warning('memory', message, 'Raise maxmemory, or free some memory: a full Redis cannot keep a coordinator.');
}

/** Agents do not need TIME, so a Redis that refuses it is no worse for that. */
async function compareClock(client: Redis): Promise<Result[]> {
  const fromMs = Date.now();
  const time = await client.time().catch(ignore);
  return time ? [judgeSkew('Redis', Number(time[0]) * 1000 + Number(time[1]) / 1000, fromMs, Date.now())] : [];
}

function judgeAccess({ password, tls }: RedisOptions): Result[] {
  if (password || (typeof tls === 'object' && tls.cert)) return [];
  return [
    warning(
      'password',
      'it has none, and whoever reaches it can command the agents',
      'Set requirepass or an ACL user.',
    ),
  ];
}

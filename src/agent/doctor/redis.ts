/** Tries what agents ask of Redis, on a key and a channel that none of them uses. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Redis } from 'ioredis';
import type { RedisOptions } from 'ioredis';
import { finishesWithin, systemClock } from '../../io/clock.js';
import { errorMessage, ignore } from '../../io/errors.js';
import { formatDuration } from '../../io/units.js';
import { failure, ok, PATIENCE_MS, warning } from './finding.js';
import type { Result } from './finding.js';
import { judgeSkew } from './host.js';

const ONE_TRY = {
  lazyConnect: true,
  enableOfflineQueue: false,
  retryStrategy: () => null,
  sentinelRetryStrategy: () => null,
  commandTimeout: PATIENCE_MS,
} satisfies RedisOptions;

/** The commands of the election. The key is only made where it can also be removed. */
const SCRIPT = `
redis.call('DEL', KEYS[1])
redis.call('PEXPIRE', KEYS[1], 1000)
redis.call('HGET', KEYS[1], 'holder')
redis.call('HMGET', KEYS[1], 'holder')
redis.call('HSET', KEYS[1], 'holder', 'doctor')
redis.call('DEL', KEYS[1])`;

export async function checkRedis(options: RedisOptions, cluster: string): Promise<Result[]> {
  const prefix = `forebay:${cluster}:`;
  // No host's id starts with a dot.
  const name = `.doctor-${randomBytes(8).toString('hex')}`;
  const [commands, messages] = [new Redis({ ...options, ...ONE_TRY }), new Redis({ ...options, ...ONE_TRY })];
  const attempt = async (check: string, success: string, fix: string, work: Promise<unknown>): Promise<Result> => {
    try {
      if (await finishesWithin(systemClock, PATIENCE_MS, work)) return ok(check, success);
      return failure(check, `no answer within ${formatDuration(PATIENCE_MS)}`, fix);
    } catch (error) {
      return failure(check, withoutSecrets(errorMessage(error), options), fix);
    }
  };
  try {
    const reached = await attempt(
      'reachable',
      'it answers',
      "Start Redis, and check the configuration's address, password and certificates.",
      Promise.all([connect(commands), connect(messages)]),
    );
    if (reached.verdict !== 'ok') return [reached];
    const [clock, ...results] = await Promise.all([
      compareClock(commands),
      attempt(
        'scripts',
        'they run',
        `Name the primary, and allow EVAL, HGET, HMGET, HSET, PEXPIRE and DEL on the keys ${prefix}*`,
        commands.eval(SCRIPT, 1, prefix + name),
      ),
      attempt(
        'messages',
        'what is published arrives',
        `Allow PUBLISH and SUBSCRIBE on the channels ${prefix}*`,
        echo(commands, messages, `${prefix}host:${name}`),
      ),
    ]);
    return [reached, ...results, ...clock, ...judgeAccess(options)];
  } finally {
    for (const client of [commands, messages]) client.disconnect();
  }
}

/** The cause comes as an event, and `connect` says only that the connection is closed. */
function connect(client: Redis): Promise<void> {
  return new Promise((resolve, reject) => void client.on('error', reject).connect().then(resolve, reject));
}

async function echo(sender: Redis, receiver: Redis, channel: string): Promise<void> {
  await receiver.subscribe(channel);
  await Promise.all([once(receiver, 'message'), sender.publish(channel, '')]);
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

/** Redis repeats the arguments of a command that it does not know, cut short, and that command may be AUTH. */
function withoutSecrets(message: string, { password, sentinelPassword }: RedisOptions): string {
  return [password, sentinelPassword].reduce<string>(
    (text, secret) => (secret ? text.replaceAll(secret, '***') : text),
    message.replace(/,? with args beginning with.*/s, ''),
  );
}

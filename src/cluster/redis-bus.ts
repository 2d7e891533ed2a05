import { Redis } from 'ioredis';
import type { RedisOptions } from 'ioredis';
import { repeat } from '../io/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ignore } from '../io/errors.js';
import { TERM_LAPSES_MS } from './bus.js';
import type { Bus, Term } from './bus.js';
import { parseMessage } from './messages.js';
import type { Message } from './messages.js';

/** A command that is queued or sent again could run late or twice. One that times out has an unknown outcome. */
const NO_SECOND_TRIES = {
  enableOfflineQueue: false,
  autoResendUnfulfilledCommands: false,
  autoResubscribe: false,
  maxRetriesPerRequest: 0,
  commandTimeout: 1000,
  socketTimeout: 2000,
  connectTimeout: 2000,
  retryStrategy: () => 250,
  sentinelRetryStrategy: () => 250,
  sentinelCommandTimeout: 1000,
  failoverDetector: true,
  // A primary that a failover has made a replica.
  reconnectOnError: (error: Error) => error.message.includes('READONLY'),
} satisfies RedisOptions;

/** KEYS: the place. ARGV: token, highest term known, 1 to take a free place, milliseconds. Safe to run twice. */
const CAMPAIGN = `
local holder, term = unpack(redis.call('HMGET', KEYS[1], 'holder', 'term'))
if not holder and ARGV[3] ~= '1' then return false end
if not holder or (holder == ARGV[1] and tonumber(term) < tonumber(ARGV[2])) then
  holder, term = ARGV[1], tostring(ARGV[2] + 1)
  redis.call('HSET', KEYS[1], 'holder', holder, 'term', term)
end
if holder == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[4]) end
return { holder, term }`;

/** KEYS: the place. ARGV: token. */
const RESIGN = `if redis.call('HGET', KEYS[1], 'holder') == ARGV[1] then redis.call('DEL', KEYS[1]) end`;

export class RedisBus implements Bus {
  onMessage: (message: Message) => void = ignore;
  private readonly commands: Redis;
  private readonly messages: Redis;
  private readonly channelPrefix: string;
  private readonly place: string;
  private readonly stopRenewing: () => void;

  constructor(env: Environment, cluster: string, host: string, options: RedisOptions) {
    this.channelPrefix = `forebay:${cluster}:host:`;
    this.place = `forebay:${cluster}:coordinator`;
    this.commands = new Redis({ ...options, ...NO_SECOND_TRIES });
    this.messages = new Redis({ ...options, ...NO_SECOND_TRIES }).on('error', ignore);
    let hasWarned = false;
    this.messages.on('message', (_: string, text: string) => {
      const message = parseMessage(text);
      if (message) return this.onMessage(message);
      if (!hasWarned) env.logger.warn({}, 'cannot read a message from Redis. Run the same version on every host');
      hasWarned = true;
    });
    // Repeated, because a connection that only listens would never notice that its server has gone silent.
    const subscribe = (): Promise<void> => this.messages.subscribe(this.channelPrefix + host).then(ignore, ignore);
    this.messages.on('ready', () => void subscribe());
    this.stopRenewing = repeat(env.clock, 1000, subscribe);

    let isDown = false;
    this.commands.on('error', (error) => {
      if (!isDown) env.logger.warn({ cause: errorMessage(error) }, 'cannot reach Redis; disks carry on without it');
      isDown = true;
    });
    this.commands.on('ready', () => {
      if (isDown) env.logger.info({}, 'Redis is back');
      isDown = false;
    });
  }

  async send(to: string, message: Message): Promise<void> {
    await this.commands.publish(this.channelPrefix + to, JSON.stringify(message));
  }

  async campaign(token: string, knownTerm: number, wanted: boolean): Promise<Term | undefined> {
    const reply = await this.commands.eval(CAMPAIGN, 1, this.place, token, knownTerm, Number(wanted), TERM_LAPSES_MS);
    return Array.isArray(reply) ? { holder: String(reply[0]), term: Number(reply[1]) } : undefined;
  }

  async resign(token: string): Promise<void> {
    await this.commands.eval(RESIGN, 1, this.place, token);
  }

  close(): void {
    this.stopRenewing();
    this.commands.disconnect();
    this.messages.disconnect();
  }
}

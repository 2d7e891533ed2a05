import type { Redis, RedisOptions } from 'ioredis';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore } from '../util/errors.js';
import { FORMAT_VERSION } from '../util/format.js';
import { repeat, reportBug, type BackgroundTask } from '../util/task.js';
import { TERM_LAPSES_MS, type Bus, type CoordinatorTerm } from './bus.js';
import { parseMessage, type Message } from './messages.js';
import {
  adviseOnRefusal,
  CAMPAIGN,
  describeRedisError,
  isRefusal,
  openRedis,
  redisNames,
  RESIGN,
  type RedisNames,
} from './redis-client.js';
import { ClusterScope } from './scope.js';

/**
 * The client neither queues nor resends commands, since they could then run late or twice. The outcome of a command
 * that times out is unknown.
 */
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
  // READONLY comes from a primary that a failover has turned into a replica, so the client looks for the new one.
  reconnectOnError: (error: Error) => error.message.includes('READONLY'),
} satisfies RedisOptions;

/**
 * Refusals have ended once there was none for this long. It exceeds the pause between two subscriptions or reports, so
 * any command that Redis still refuses has been tried again by then.
 */
const REFUSALS_END_MS = 2500;
/** Within this time, this host reads the first heartbeat of an agent that has just started. */
const RECOGNITION_MS = 1200;
const SUBSCRIBE_EVERY_MS = 1000;

/** The bus over Redis. Each host listens on a channel of its own, and one key that expires names the coordinator. */
export class RedisBus implements Bus {
  onMessage: (message: Message) => void = ignore;
  private readonly commands: Redis;
  private readonly messages: Redis;
  /**
   * The catalog's id and the Redis database. Both are needed: a copied catalog has the same id, and Redis shares its
   * channels among all databases.
   */
  private readonly suffix: string;
  private readonly names: RedisNames;
  /** The names that agents of format 1 use, which every cluster of this name shares. */
  private readonly olderNames: RedisNames;
  private readonly subscribing: BackgroundTask;
  private refusedAtMs: number | undefined;
  private hasMetUnreadable = false;

  constructor(
    private readonly env: Environment,
    private readonly cluster: string,
    private readonly host: string,
    private readonly options: RedisOptions,
    private readonly scope = new ClusterScope({ id: undefined, level: FORMAT_VERSION }),
  ) {
    this.suffix = `${scope.catalogId}:${options.db ?? 0}`;
    this.names = redisNames(cluster, this.suffix);
    this.olderNames = redisNames(cluster);
    this.commands = openRedis({ ...options, ...NO_SECOND_TRIES });
    this.messages = openRedis({ ...options, ...NO_SECOND_TRIES }).on('error', ignore);
    this.messages.on('message', (channel: string, text: string) => this.receive(channel, text));
    // The subscription is repeated, because a connection that only listens would never notice that its server has gone
    // silent.
    this.messages.on('ready', () => void this.subscribe());
    this.subscribing = repeat(env, 'subscribe in Redis', SUBSCRIBE_EVERY_MS, () => this.subscribe());

    let isDown = false;
    this.commands.on('error', (error) => {
      const cause = describeRedisError(error, options);
      if (!isDown) env.logger.warn({ cause }, 'cannot reach Redis; disks carry on without it');
      isDown = true;
    });
    this.commands.on('ready', () => {
      if (isDown) env.logger.info({}, 'Redis is back');
      isDown = false;
    });
  }

  async send(to: string, message: Message): Promise<void> {
    const names = this.scope.runsOlderAgent(to) ? this.olderNames : this.names;
    await this.logRefusal(
      this.commands.publish(names.channelOf(to), JSON.stringify({ ...message, scope: this.suffix })),
    );
  }

  async campaign(token: string, knownTerm: number, wanted: boolean): Promise<CoordinatorTerm | undefined> {
    // Until this host knows whether older agents run, it does not stand: one of them may be the coordinator already,
    // under the other key.
    const mayTake = Number(wanted && this.scope.knowsOlderAgents);
    const reply = await this.logRefusal(
      this.commands.eval(CAMPAIGN, 1, this.coordinatorKey, token, knownTerm, mayTake, TERM_LAPSES_MS),
    );
    if (this.refusedAtMs !== undefined && this.env.clock.nowMs() - this.refusedAtMs >= REFUSALS_END_MS) {
      this.refusedAtMs = undefined;
      this.env.logger.info({}, 'Redis accepts commands again');
    }
    return Array.isArray(reply) ? { holder: String(reply[0]), term: Number(reply[1]) } : undefined;
  }

  async resign(token: string): Promise<void> {
    await this.logRefusal(this.commands.eval(RESIGN, 1, this.coordinatorKey, token));
  }

  close(): void {
    void this.subscribing.stop();
    this.commands.disconnect();
    this.messages.disconnect();
  }

  /** While an older agent runs, all agents compete for the one key that it knows. */
  private get coordinatorKey(): string {
    return (this.scope.olderAgents().length > 0 ? this.olderNames : this.names).coordinatorKey;
  }

  private async subscribe(): Promise<void> {
    const all = this.scope.admitsOlderAgents ? [this.names, this.olderNames] : [this.names];
    await this.logRefusal(this.messages.subscribe(...all.map((names) => names.channelOf(this.host)))).catch(ignore);
  }

  private receive(channel: string, text: string): void {
    const isShared = channel === this.olderNames.channelOf(this.host);
    if (isShared && !this.scope.admitsOlderAgents) return;
    const message = parseMessage(text);
    if (!message) {
      if (!this.hasMetUnreadable)
        this.env.logger.warn({}, 'cannot read a message from Redis. Run the same version on every host');
      this.hasMetUnreadable = true;
    } else if (!isShared || this.isFromThisCluster(message)) {
      this.deliver(message);
    } else if (message.type === 'request') {
      // The sender may be an older agent whose heartbeat this host has not read yet. Its reports and plans will be
      // repeated, but a command is sent only once, so the command is looked at again.
      this.env.clock.after(RECOGNITION_MS, () => {
        if (!this.subscribing.signal.aborted && this.isFromThisCluster(message)) this.deliver(message);
      });
    }
  }

  /** Messages come from a socket's event or from a timer, where an error would end the process. */
  private deliver(message: Message): void {
    try {
      this.onMessage(message);
    } catch (error) {
      reportBug(this.env, error, 'handle a message from Redis');
    }
  }

  /** Judges a message on the channel that all clusters of this name share. Older agents send no `scope`. */
  private isFromThisCluster(message: Message): boolean {
    if (message.scope !== undefined) return message.scope === this.suffix;
    switch (message.type) {
      case 'request':
        return this.scope.runsOlderAgent(message.from);
      case 'report':
        return this.scope.olderAgents().some(({ run }) => run === message.card.run);
      case 'plan':
        return this.scope.runsOlderAgent(message.roster.edition.keeper);
      case 'reply':
        // A reply is safe to accept, since it is used only if it has the random id of a request from this host.
        return true;
    }
  }

  /**
   * Awaits a command, and logs the first of a series of refusals. The connection stays up, so nothing else shows them.
   */
  private async logRefusal<T>(command: Promise<T>): Promise<T> {
    try {
      return await command;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      const cause = describeRedisError(error, this.options);
      if (this.refusedAtMs === undefined) {
        this.env.logger.error(
          { cause, fix: adviseOnRefusal(cause, this.cluster) },
          'Redis refuses commands, so there may be no coordinator and no commands between hosts; disks carry on',
        );
      }
      this.refusedAtMs = this.env.clock.nowMs();
      throw new ForebayError(`Redis refuses the command (${cause})`);
    }
  }
}

import type { Redis, RedisOptions } from 'ioredis';
import { repeat } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { ForebayError, ignore } from '../util/errors.js';
import { FORMAT_VERSION } from '../util/format.js';
import { TERM_LAPSES_MS } from './bus.js';
import type { Bus, CoordinatorTerm } from './bus.js';
import { parseMessage } from './messages.js';
import type { Message } from './messages.js';
import {
  adviseOnRefusal,
  CAMPAIGN,
  describeRedisError,
  isRefusal,
  openRedis,
  redisNames,
  RESIGN,
} from './redis-client.js';
import type { RedisNames } from './redis-client.js';
import { ClusterScope } from './scope.js';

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

/** Longer than the pause between two subscriptions or reports, so that a command that is still refused shows itself. */
const REFUSALS_END_MS = 2500;
/** By then, this host has read the first heartbeat of an agent that has just started. */
const RECOGNITION_MS = 1200;

export class RedisBus implements Bus {
  onMessage: (message: Message) => void = ignore;
  private readonly commands: Redis;
  private readonly messages: Redis;
  /** The catalog's id and the database. Channels ignore the database, and a copied catalog has the same id. */
  private readonly suffix: string;
  private readonly names: RedisNames;
  /** The names that agents of format 1 use, which every cluster of this name shares. */
  private readonly olderNames: RedisNames;
  private readonly stopRenewing: () => void;
  private refusedAtMs: number | undefined;
  private hasMetUnreadable = false;
  private isClosed = false;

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
    // Repeated, because a connection that only listens would never notice that its server has gone silent.
    this.messages.on('ready', () => void this.subscribe());
    this.stopRenewing = repeat(env.clock, 1000, () => this.subscribe());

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
    await this.watch(this.commands.publish(names.channelOf(to), JSON.stringify({ ...message, scope: this.suffix })));
  }

  async campaign(token: string, knownTerm: number, wanted: boolean): Promise<CoordinatorTerm | undefined> {
    // An older agent may be the coordinator already, under the other key.
    const mayTake = Number(wanted && this.scope.knowsOlderAgents);
    const reply = await this.watch(
      this.commands.eval(CAMPAIGN, 1, this.place, token, knownTerm, mayTake, TERM_LAPSES_MS),
    );
    if (this.refusedAtMs !== undefined && this.env.clock.nowMs() - this.refusedAtMs >= REFUSALS_END_MS) {
      this.refusedAtMs = undefined;
      this.env.logger.info({}, 'Redis accepts commands again');
    }
    return Array.isArray(reply) ? { holder: String(reply[0]), term: Number(reply[1]) } : undefined;
  }

  async resign(token: string): Promise<void> {
    await this.watch(this.commands.eval(RESIGN, 1, this.place, token));
  }

  close(): void {
    this.isClosed = true;
    this.stopRenewing();
    this.commands.disconnect();
    this.messages.disconnect();
  }

  /** While an older agent runs, all agents compete for the one key that it knows. */
  private get place(): string {
    return (this.scope.olderAgents().length > 0 ? this.olderNames : this.names).place;
  }

  private async subscribe(): Promise<void> {
    const all = this.scope.admitsOlderAgents ? [this.names, this.olderNames] : [this.names];
    await this.watch(this.messages.subscribe(...all.map((names) => names.channelOf(this.host)))).catch(ignore);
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
      this.onMessage(message);
    } else if (message.type === 'request') {
      // Reports and plans are repeated, but a command is sent only once.
      this.env.clock.after(RECOGNITION_MS, () => {
        if (!this.isClosed && this.isFromThisCluster(message)) this.onMessage(message);
      });
    }
  }

  /** For a message on the channel that every cluster of this name shares. Older agents state no scope. */
  private isFromThisCluster(message: Message): boolean {
    if (message.scope !== undefined) return message.scope === this.suffix;
    switch (message.type) {
      case 'request':
        return this.scope.runsOlderAgent(message.from);
      case 'report':
        return this.scope.olderAgents().some((card) => card.run === message.card.run);
      case 'plan':
        return this.scope.runsOlderAgent(message.roster.edition.keeper);
      case 'reply':
        // It counts only if it has the random id of a request from this host.
        return true;
    }
  }

  /** Logs the first of a series of refusals. Nothing else would show them, since the connection stays up. */
  private async watch<T>(command: Promise<T>): Promise<T> {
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

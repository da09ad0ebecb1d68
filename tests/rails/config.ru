# frozen_string_literal: true

# A Rails API behind Doorkeeper, which is 42's own stack. It keeps its database in the working folder.
#
# A browser says who is logged in with `X-User`. The paths under /control are for the tests alone.

require 'logger'
require 'rails'
require 'active_record/railtie'
require 'action_controller/railtie'
require 'doorkeeper'

ENV['DATABASE_URL'] = "sqlite3:#{Dir.pwd}/site.sqlite?timeout=10000"
USERS = %w[alice bob].freeze

# The site, with the usual middleware. That includes Rack::MethodOverride.
class Site < Rails::Application
  config.root = Dir.pwd
  config.eager_load = false
  config.cache_classes = true
  config.secret_key_base = 'only for tests'
  config.logger = Logger.new($stderr)
  config.log_level = :error
  config.hosts.clear
end

Doorkeeper.configure do
  orm :active_record
  base_controller 'ActionController::Base'
  resource_owner_authenticator { Struct.new(:id).new(USERS.index(request.headers['X-User'])) }
  skip_authorization { true }
  use_refresh_token
  reuse_access_token
  default_scopes :public
  force_ssl_in_redirect_uri false
end

Site.initialize!

ActiveRecord::Migration.verbose = false
ActiveRecord::Schema.define do
  create_table :oauth_applications do |table|
    table.string :name, :uid, :secret, :redirect_uri
    table.string :scopes, default: ''
    table.boolean :confidential, default: true
    table.timestamps
  end
  %i[oauth_access_grants oauth_access_tokens].each do |name|
    create_table name do |table|
      table.references :resource_owner, :application
      table.string :token, :refresh_token, :redirect_uri, :scopes
      table.integer :expires_in
      table.datetime :created_at, :revoked_at
    end
  end
end

# Doorkeeper takes a redirect URI on loopback with any port.
CALLBACKS = %w[portal wiki back].map { |name| "http://127.0.0.1/#{name}" }
Doorkeeper::Application.create!(name: 'app', uid: 'rails-id', secret: 'rails-secret', redirect_uri: CALLBACKS)

json = ->(status, body) { [status, { 'Content-Type' => 'application/json' }, [body.to_json]] }

# Answers with what `answer` makes of the request and its token's user, or with 401.
guarded = lambda do |&answer|
  lambda do |env|
    request = ActionDispatch::Request.new(env)
    token = Doorkeeper::OAuth::Token.authenticate(request, *Doorkeeper.config.access_token_methods)
    next json.call(401, error: 'Not authorized') unless token&.accessible?

    json.call(200, answer.call(request, token.resource_owner_id))
  end
end

change_secret = lambda do |env|
  json.call(200, Doorkeeper::Application.first.update!(secret: Rack::Request.new(env).params['secret']))
end

Site.routes.draw do
  use_doorkeeper
  get '/v2/me', to: guarded.call { |_, user| { id: user, login: user && USERS[user] } }
  match '/v2/things/:id', via: :all, to: guarded.call { |request, _| { routed_as: request.request_method } }
  post '/control/secret', to: change_secret
end

run Site

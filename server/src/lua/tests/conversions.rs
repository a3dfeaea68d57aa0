use super::check;

#[test]
fn values_become_replies() {
    check(
        r"
        return {KEYS[1], ARGV[1], ARGV[2]} => *3|$3|key|$1|7|$3|0.5|
        return {1.9, -1.9, true, false, nil, 2} => *4|:1|:-1|:1|_|
        return {1e30, 0/0} => *2|:-9223372036854775808|:-9223372036854775808|
        redis.setresp(3) return {true, false} => *2|#t|#f|
        return true => :1|
        return {{ok = 'a\nb'}, {err = 'X y\r\n'}, {ok = 1}, type} => *4|+a b|-X y|*0|_|
        return {{double = 2}, {map = {a = 1}}, {set = {a = 1}}} => *3|,2|%1|$1|a|:1|~1|$1|a|
        return {big_number = '1\r\n2'} => (1  2|
        return {verbatim_string = {format = 'md', string = 'x'}} => =5|md :x|
        return setmetatable({}, {__index = error}) => *0|
        return redis.error_reply('x') => !ERR x
        return redis.error_reply('-X y') => !X y
        return redis.status_reply(1) => !ERR wrong number or type of arguments
        ",
    );
}

#[test]
fn replies_become_values() {
    check(
        r"
        return redis.call('raw', '*5|:1|$1|a|+OK|-E e|*1|$-1|') => *5|:1|$1|a|+OK|-E e|*1|_|
        return redis.call('raw', '*-1|') == false => :1|
        return redis.call('raw', '_|') == nil => :1|
        return redis.call('raw', '%1|$1|a|~1|,-inf|') => %1|$1|a|~1|,-inf|
        return redis.call('raw', '*3|#t|(12|=5|txt:a|') => *3|:1|(12|=5|txt:a|
        return redis.pcall('raw', '!3|E e|').err => $3|E e|
        return redis.call('raw', '*9|') => !ERR The command's reply cannot...
        ",
    );
}

#[test]
fn numbers_become_arguments() {
    check(
        r"
        return table.concat(redis.call('echo', 2e8, 0.1, 1e19, 1/0, -#''), ' ') => $25|200000000 0.1 1e+19 inf 0|
        local t = {} for i = 1, 7999 do t[i] = i end return redis.call('count', 'k', unpack(t)) => :8000|
        local t = {} for i = 1, 7900 do t[i] = 'a' .. i end return redis.call('count', unpack(t)) => :7900|
        return redis.pcall('echo', 1, nil) => !ERR Command arguments must be strings or integers
        return redis.pcall() => !ERR Please specify at least one argument for this call
        ",
    );
}

#[test]
fn errors_name_their_line() {
    check(
        r"
        ¶return redis.call('raw', '-E e|') => !E e script: on @user_script:2.
        #!lua¶error('x') => !ERR user_script:2: x script: on @user_script:2.
        error({err = 'X y'}) => !X y script: on @user_script:1.
        error({}) => !ERR unknown error script: on @user_script:1.
        error() => !ERR nil script: on @user_script:1.
        table.insert(nil, 1) => !ERR user_script:1: bad argument #1 to 'insert' (table expected, got nil) script: on @user_script:1.
        return {pcall(redis.call, 'raw', '-E e|')} => *2|_|$3|E e|
        return {xpcall(redis.sha1hex, type)} => *2|_|$5|table|
        return {coroutine.resume(coroutine.create(function() redis.call('raw', '-E e|') end))} => *2|_|-E e|
        return type(select(2, pcall(cjson.decode, '{'))) => $6|string|
        x x => !ERR Error compiling script (new function): user_script:1: '=' expected near 'x'
        #!lua flags=no-writes,x¶ => !ERR Unexpected flag in script shebang: x
        #!other¶ => !ERR Could not find scripting engine 'other'
        ",
    );
}

#[test]
fn the_rest_of_the_api() {
    check(
        r"
        return server.sha1hex('') => $40|da39a3ee5e6b4b0d3255bfef95601890afd80709|
        return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM} => *2|$5|7.4.0|:459776|
        return {redis.acl_check_cmd('get'), redis.acl_check_cmd('set')} => *2|:1|_|
        redis.acl_check_cmd('unknown') => !ERR syntax error script...
        redis.set_repl(redis.REPL_ALL) => _|
        redis.set_repl(redis.REPL_NONE) => !ERR Every effect of a script is logged...
        redis.log(9, 'a') => !ERR Invalid log level....
        math.randomseed('10') return {math.random() .. '', math.random(100), math.random(5, 1000)} => *3|$16|0.87885112309775|:80|:483|
        ",
    );
}

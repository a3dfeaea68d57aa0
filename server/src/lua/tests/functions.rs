use super::{INPUT, Mock, check_with, interpreter, shown};

#[test]
fn libraries_load_in_a_narrower_sandbox() {
    let cases = r"
        redis.register_function('f', function(keys, args) return {keys[1], args[1]} end) => *2|$3|key|$1|7|
        server.register_function('f', function() return redis.call('count', math.pi) end) => :1|
        redis.register_function('f', function() error('x') end) => !ERR user_function:2: x script: on @user_function:2.
        redis.register_function('f', function() return KEYS end) => !ERR ...nonexistent global variable 'KEYS'
        local lib = redis lib.register_function('f', function() lib.register_function() end) => !ERR ...can only be called on FUNCTION LOAD
        local lib = redis lib.register_function('f', function() lib.a = 1 end) => !ERR ...readonly table
        redis.call('ping') => !ERR Error registering functions: ERR user_function:2: Script attempted to access nonexistent global variable 'call'
        return math => !ERR Error registering functions: ...nonexistent global variable 'math'
        a = 1 => !ERR Error registering functions: ERR user_function:2: Attempt to modify a readonly table
        while true do end => !ERR Error registering functions: ERR FUNCTION LOAD timeout
        return 1 => !ERR No functions registered
        redis.register_function('a-', function() end) => !ERR Function names can only...
        for i = 1, 2 do redis.register_function(('aA'):sub(i, i), function() end) end => !ERR Function already exists in the library
        redis.register_function{function_name = 'f'} => !ERR ...must get a callback argument
        redis.register_function{1} => !ERR ...unknown argument given
        redis.register_function{flags = {'x'}} => !ERR Error registering functions: ERR unknown flag given
        ";
    check_with(cases, |lua, code| {
        shown(|reply| {
            let library = lua.check_library(
                format!("#!lua name=l\n{code}").as_bytes(),
                Some(std::time::Duration::from_millis(500)),
            )?;
            lua.fcall(&library, 0, INPUT, &mut Mock::default(), reply)
        })
    });
}

#[test]
fn another_interpreter_loads_a_library_once() {
    let source = b"#!LUA NAME=counter\nlocal count = 0
        redis.register_function('other', function() end)
        redis.register_function{function_name = 'Next', description = 'Counts',
            flags = {'allow-stale', 'no-writes'}, callback = function() count = count + 1 return count end}";
    let library = interpreter().check_library(source, None).unwrap();
    let function = &library.functions[1];
    assert_eq!((&*library.name, &*function.name), ("counter", "Next"));
    assert_eq!(function.description.as_deref(), Some(&b"Counts"[..]));
    assert_eq!(Vec::from_iter(function.flags.names()), ["no-writes", "allow-stale"]);

    let mut lua = interpreter();
    for (is_kept, count) in [(true, ":1|"), (true, ":2|"), (false, ":1|")] {
        lua.retain_libraries(|id| is_kept && id == library.id);
        assert_eq!(
            shown(|reply| lua.fcall(&library, 1, INPUT, &mut Mock::default(), reply)),
            count
        );
    }
}
